"""The words that all parts use: events, settings, windows and prices."""
