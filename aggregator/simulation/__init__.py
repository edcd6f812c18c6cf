"""The simulated plant, and the loop that joins it to a controller."""
