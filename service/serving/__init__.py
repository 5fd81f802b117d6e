"""The process on MQTT or NATS. Start at runtime.py."""
