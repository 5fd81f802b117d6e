"""A gate that tunes itself."""
