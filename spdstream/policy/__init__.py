"""A finished policy: its snapshot, its rules, how it encodes a state, and which actions it may take."""

from spdstream.policy.policy import Decision, Policy

__all__ = ["Decision", "Policy"]
