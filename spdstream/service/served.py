"""The snapshot being served, with everything that requests need from it worked out once."""

import gzip
import hashlib
from datetime import datetime
from functools import cached_property
from typing import Any

import msgspec

from spdstream.deciding.decider import Decider
from spdstream.policy import Policy
from spdstream.policy.render.memory import memory_status
from spdstream.policy.render.rules import fields_that_matter


class Served:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.document = policy.to_json()
        self.etag = f'"{policy.version}-{hashlib.sha256(self.document).hexdigest()[:16]}"'

    @cached_property
    def decider(self) -> Decider:
        return Decider(self.policy)

    @cached_property
    def gzipped(self) -> bytes:
        return gzip.compress(self.document, 3, mtime=0)

    @cached_property
    def created(self) -> float | None:
        try:
            return datetime.fromisoformat(self.policy.snapshot.created_at).timestamp()
        except ValueError:
            return None


def describe(served: Served | None) -> dict[str, Any]:
    """The part of a status that a learner and a replica share."""
    if served is None:
        return {"policy_version": 0, "policy": None}
    snapshot = served.policy.snapshot
    fields = ("created_at", "transitions", "learner", "solve", "budgets", "gate", "pinned", "notes", "rollout")
    policy = {name: msgspec.to_builtins(getattr(snapshot, name)) for name in fields}
    matter = fields_that_matter(served.policy)
    return {
        "policy_version": snapshot.version,
        "policy": policy | {"timestamp": served.created, "fields": matter, "memory": memory_status(served.policy)},
    }


def policy_change(old: Policy, new: Policy) -> float | None:
    """The share of decisions that differ: total variation per state, weighted by visits."""
    if old.rules or new.rules:
        return new.snapshot.change  # two trees number their rules differently, so the learner measures it
    before = {(entry.state, entry.period): entry for entry in old.snapshot.states}
    unknown = dict(zip(old.snapshot.fallback.actions, old.snapshot.fallback.probabilities, strict=True))
    moved = visits = 0.0
    for entry in new.snapshot.states:
        if (earlier := before.get((entry.state, entry.period))) and earlier.actions == entry.actions:
            shares = earlier.probabilities
        else:
            by_action = dict(zip(earlier.actions, earlier.probabilities, strict=True)) if earlier else unknown
            shares = tuple(by_action.get(action, 0.0) for action in entry.actions)
        moved += entry.visits * max(1 - sum(map(min, shares, entry.probabilities)), 0)
        visits += entry.visits
    return moved / visits if visits else 0.0
