"""What `replay` and `advise` do with a trace."""
