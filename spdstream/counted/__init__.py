"""The model that a log implies: its counts, and exact sums over them. Learners and evaluation share it."""
