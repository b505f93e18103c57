"""Leaves each part of the learner for raw fields out in turn. `make ablations` runs it."""
