"""`aggregator gateway`: a thermostat for relays that have none."""
