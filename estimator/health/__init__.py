"""How a queue and its routes are doing, as their clients see it. No decision depends on this."""
