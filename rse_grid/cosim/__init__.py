"""Other simulators, and recordings."""
