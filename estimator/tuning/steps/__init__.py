"""From a gradient to a new target, by each of the rules."""
