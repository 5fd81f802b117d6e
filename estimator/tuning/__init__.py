"""Windows in, decisions out. Start at tuner.py."""
