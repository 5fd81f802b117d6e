"""A queue on paper."""
