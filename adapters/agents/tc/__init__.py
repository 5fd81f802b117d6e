"""A Linux pfifo or bfifo as a queue."""
