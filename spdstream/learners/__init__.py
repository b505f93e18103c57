"""The learners, and what they share: the protocol, storage, budgets and settings."""
