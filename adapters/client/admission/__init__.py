"""Whether a job is admitted, and the events that follow from that."""
