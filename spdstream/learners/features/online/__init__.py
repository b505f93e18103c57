"""Keeps a fit and its rules current on a stream."""
