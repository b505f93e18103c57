"""SPD, the learner for tables of labels. docs/method.md gives the mathematics."""
