"""Estimators, gains and strategies. Knows nothing of the true attack."""
