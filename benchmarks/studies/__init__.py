"""`make studies`."""
