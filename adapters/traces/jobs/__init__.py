"""Last: from rows as they were logged to arrivals and service times."""
