"""`make quality`."""
