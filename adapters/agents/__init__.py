"""Real queue managers, and a player that stands in for one."""
