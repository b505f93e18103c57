"""Logs in files and on standard input, as people really save them."""
