"""What would have happened under other thresholds. Start at twin.py."""
