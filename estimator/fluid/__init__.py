"""The papers' flow models, simulated exactly."""
