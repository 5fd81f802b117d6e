"""A simulated queue."""
