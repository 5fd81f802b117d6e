"""A limit for each route of a queue. Start at table.py."""
