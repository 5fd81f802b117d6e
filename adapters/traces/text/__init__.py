"""First: from bytes to lines, through any packing, encoding and wrapper."""
