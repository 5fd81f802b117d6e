"""What each kind of job takes, and what it costs the others. Start at rules.py."""
