"""Turns a fit's scores into a tree of rules."""
