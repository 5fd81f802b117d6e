"""Events to the service and commands from it, over MQTT or NATS."""
