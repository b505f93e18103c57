"""Wraps what a learner found as a policy."""

from typing import Any

from spdstream.policy import Policy
from spdstream.policy.snapshot import Snapshot, timestamp


def new_policy(format: int, transitions: int, learner: dict[str, Any], seed: int | None, **parts: Any) -> Policy:
    """`parts` are further fields of the snapshot. Its version is 0 until a service publishes it."""
    header: dict[str, Any] = {"format": format, "version": 0, "created_at": timestamp()}
    return Policy(Snapshot(**header, transitions=transitions, learner=learner, **parts), seed)
