"""What the queue really is: its servers, its lost jobs, its retries and its latency."""
