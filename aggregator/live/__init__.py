"""The programs that speak MQTT, and what they share: the link, topics, payloads and notices."""
