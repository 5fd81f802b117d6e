"""Second: from lines to tables of text. Each format has a file."""
