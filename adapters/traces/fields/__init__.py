"""Third: from a table of text to rows of numbers. What each column means."""
