"""Turns transitions into a bounded dataset, and its states and actions into numbers and bases."""
