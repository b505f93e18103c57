"""The models that are needed only to take bias and noise out of the estimates, and the regression that they share."""
