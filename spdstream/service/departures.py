"""What the learned arm would get under each rule, beside the defaults that callers really send."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

import msgspec

from spdstream.data.labels import Label, label_key, label_text, logged_label
from spdstream.data.limits import Refused
from spdstream.deciding.decider import Decider
from spdstream.ledger.questions import Asked
from spdstream.policy import Policy
from spdstream.policy.memory import PAST
from spdstream.policy.snapshot import Entry, Rollout

Place = tuple[Label, int | None]  # an entry's state and period


class Departures:
    """Of the `decisions` under one rule: the actions `given`, the `defaults`, and how many `departed` from theirs."""

    def __init__(self) -> None:
        self.decisions = 0
        self.departed = 0.0
        self.given: dict[str, float] = defaultdict(float)
        self.defaults: dict[str, float] = defaultdict(float)

    def add(self, asked: Asked, shares: dict[Label, float]) -> None:
        default = logged_label(asked.default, "default")
        self.decisions += asked.times
        self.defaults[label_text(default)] += asked.times
        for action, share in shares.items():
            self.given[label_text(action)] += share * asked.times
            self.departed += share * asked.times * (label_key(action) != label_key(default))


def departures(policy: Policy, questions: Iterable[Asked], with_past: bool) -> dict[Place | None, Departures]:
    """By asking `decide` itself. The states that no entry covers are under None."""
    decider = Decider(policy)
    decider.rollout = Rollout(learned=1.0, explorers=0.0)
    found: dict[Place | None, Departures] = defaultdict(Departures)
    for asked in questions:
        if with_past and not _has_its_past(policy, asked):
            continue
        with suppress(Refused):  # it was asked of a policy with other fields
            entry, past = _entry(policy, asked, with_past), (asked.past or {}) if with_past else None
            _, record = decider.decide(asked.state, 0, asked.default, asked.allowed, 0, asked.period, None, past)
            drawn = msgspec.json.decode(record)
            actions = (logged_label(action, "action") for action in drawn["actions"])
            shares = dict(zip(actions, drawn["probabilities"], strict=True))
            found[(entry.state, entry.period) if entry else None].add(asked, shares)
    return dict(found)


def _entry(policy: Policy, asked: Asked, with_past: bool) -> Entry | None:
    if with_past and policy.remembering:
        return policy.remembering.entry(policy.as_fields(asked.state) | (asked.past or {}))
    return policy.entry(asked.state, asked.period or 0)


def _has_its_past(policy: Policy, asked: Asked) -> bool:
    """A record holds only what its own version's rules read."""
    tested = policy.remembering.lookup.tested if policy.remembering else ()
    return all(field in (asked.past or ()) for field in tested if field.startswith(PAST))
