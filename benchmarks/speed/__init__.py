"""`make speed`."""
