"""Whether a policy beats the logged behaviour, and whether the system has changed. See docs/trust.md."""
