"""Other tools, on the same work."""
