"""The default learner. docs/method.md gives the mathematics."""
