"""The live queues, with no transport. Start at intake.py."""
