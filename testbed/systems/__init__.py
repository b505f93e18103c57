"""Simulated systems whose best policies are known."""
