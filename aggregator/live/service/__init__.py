"""`aggregator serve`: the controller on MQTT, with its record and its status page."""
