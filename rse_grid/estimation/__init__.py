"""Linear modes, the input-and-state filter and the bank. Knows nothing of grids."""
