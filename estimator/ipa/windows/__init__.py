"""What is made of the sums at the end of a window, and over several."""
