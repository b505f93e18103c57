"""Everything that judges a policy from a log: the lift, checks on the log, trials and drift."""
