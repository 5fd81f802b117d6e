"""What would have happened under other limits, by simulating the same jobs."""
