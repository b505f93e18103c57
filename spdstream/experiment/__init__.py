"""Measures the arms against each other, and steers the rollout by the result."""
