"""The service's connections."""
