"""An agent for one backend of HAProxy. Start at config.py."""
