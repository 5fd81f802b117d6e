"""NATS JetStream. It needs the extra `nats`."""
