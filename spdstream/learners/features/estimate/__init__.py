"""The value and the advantages: least-squares TD and an R-learner, inside a cautious policy iteration."""
