"""The outside world: MQTT and trace files."""
