"""Makes one decision for one unit, and its record."""

import itertools
import os
import random
import time as clock
from bisect import bisect_right
from collections.abc import Iterable
from typing import Any, NamedTuple

from spdstream.data.labels import Label, label_key
from spdstream.data.limits import Reason, Refused
from spdstream.data.times import to_seconds
from spdstream.deciding.arms import Arm, arm_at, point_of, unit_text
from spdstream.deciding.records import DecisionRecord, encode_record
from spdstream.policy import Policy
from spdstream.policy.allowed import Shares, Terms, explored, has_evidence, permitted
from spdstream.policy.snapshot import Entry, Rollout

_KEPT = 20_000  # prepared draws


class Decided(NamedTuple):
    """An action, the probability that it was drawn with in the unit's arm, and the id that an outcome may name."""

    action: Label
    probability: float
    arm: Arm
    policy_version: int
    decision_id: str


class _Draw(NamedTuple):
    edges: list[float]
    actions: tuple[Label, ...]
    probabilities: tuple[float, ...]
    default: Label
    allowed: tuple[Label, ...] | None


class Decider:
    """Without a `rollout`, nothing is known of the experiment: every unit gets its default, and stays out of it."""

    def __init__(self, policy: Policy | None, rollout: Rollout | None = None) -> None:
        self.policy, self._version = policy, policy.version if policy else 0
        self.rollout = (policy.snapshot.rollout or rollout or Rollout()) if policy else rollout
        self._shares = (self.rollout.learned, self.rollout.explorers) if self.rollout else None
        self._draws: dict[Any, _Draw] = {}

    def decide(
        self,
        state: Any,
        unit: Any,
        default: Any,
        allowed: Iterable[Any] | None,
        time: Any,
        period: int | None,
        name: Any,
    ) -> tuple[Decided, bytes]:
        unit, policy, rollout = unit_text(unit), self.policy, self.rollout
        arm = arm_at(point_of(rollout.salt, unit), rollout) if rollout else "control"
        if state is None:
            raise Refused("state is missing", Reason.MISSING_FIELD)
        entry = None
        if policy is not None and policy.snapshot.states:
            if period is None and policy.horizon:
                raise Refused(f"period is missing: this policy has a horizon of {policy.horizon}", Reason.MISSING_FIELD)
            entry = policy.entry(state, period or 0)
        allowed = tuple(allowed) if type(allowed) is list else allowed
        key = (arm, arm != "control" and id(entry), default, type(default), allowed)
        try:
            draw = self._draws[key]
        except (KeyError, TypeError):
            draw = self._prepare(key, arm, entry, default, allowed)
        if name is None:
            name, luck = new_id(), random.random()
        else:  # a retry gets the same answer
            luck = point_of(unit, name := unit_text(name, "decision_id"))
        place = bisect_right(draw.edges, luck)
        action, moment = draw.actions[place], clock.time() if time is None else to_seconds(time)
        record = DecisionRecord(
            unit, moment, state, action, name, arm if rollout else None, self._version, draw.default, draw.allowed,
            draw.actions, draw.probabilities, self._shares, entry.value if entry else None, period,
            rollout.phase if rollout else 0,
        )  # fmt: skip
        return Decided(action, draw.probabilities[place], arm, self._version, name), encode_record(record)

    def _prepare(self, key: Any, arm: Arm, entry: Entry | None, default: Any, allowed: Any) -> _Draw:
        if default is None:
            raise Refused("default is missing: it is what the old rule would do", Reason.MISSING_FIELD)
        terms = Terms.of(default, allowed)
        known = self.policy.snapshot.fallback.actions if self.policy else ()
        shares = {key: share for key, share in self._shares_of(arm, entry, known, terms).items() if share > 0}
        spelt = {label_key(action): action for action in known} | terms.spelt
        listed = None if terms.allowed is None else tuple(spelt[key] for key in terms.allowed)
        edges = list(itertools.accumulate(shares.values()))[:-1]
        assert terms.default is not None
        draw = _Draw(
            edges, tuple(spelt.get(key, key) for key in shares), tuple(shares.values()), spelt[terms.default], listed
        )
        # An iterator is used up, and says nothing about the next one at its address.
        if isinstance(allowed, tuple | frozenset | None) and all(
            isinstance(a, str | int | float) for a in (default, *(allowed or ()))
        ):
            if len(self._draws) >= _KEPT:
                self._draws.clear()
            self._draws[key] = draw
        return draw

    def _shares_of(self, arm: Arm, entry: Entry | None, known: tuple[Label, ...], terms: Terms) -> Shares:
        assert terms.default is not None
        if arm == "explorer":
            return explored(entry, known, terms)
        if arm == "learned" and self.policy and entry and has_evidence(entry, self.policy.rules is not None):
            # A closed gate holds the log's frequencies, and it is this arm's job to open it.
            return permitted(entry, terms, by_score=self.policy.snapshot.gate == "logged") or {terms.default: 1.0}
        return {terms.default: 1.0}


def new_id() -> str:
    return f"{_prefix}{next(_counter):x}"


def _renew_ids() -> None:
    global _prefix, _counter
    _prefix, _counter = f"{os.urandom(8).hex()}-", itertools.count()


_prefix: str
_counter: "itertools.count[int]"
_renew_ids()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_ids)
