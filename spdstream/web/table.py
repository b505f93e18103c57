"""Pages of the policy's table, so that a browser never has to hold a large snapshot."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from spdstream.data.labels import label_text
from spdstream.ledger.questions import Asked
from spdstream.policy import Policy
from spdstream.policy.render.table import verdict
from spdstream.policy.snapshot import Entry
from spdstream.service.departures import Departures, departures

_ACTIONS_SHOWN = 6
_LEAST_SHARE = 0.005
_THE_DEFAULT = "the default"
_AS_TYPED = str.maketrans({"≤": "<=", "≥": ">=", " ": None})


class _Indexed(NamedTuple):
    entry: Entry
    when: str
    searched: str
    differs_from_the_log: bool


def _plain(text: str) -> str:
    return text.casefold().translate(_AS_TYPED)


@lru_cache(maxsize=2)
def _index(policy: Policy) -> list[_Indexed]:
    """The most visited first."""
    texts = policy.lookup.conditions
    by_visits = sorted(policy.snapshot.states, key=lambda entry: -entry.visits)
    return [_Indexed(e, texts[e.state], _plain(texts[e.state]), verdict(e).differs) for e in by_visits]


def _choices(weights: Iterable[tuple[str, float]], total: float = 1.0) -> list[dict[str, Any]]:
    likeliest = sorted(weights, key=lambda pair: -pair[1])[:_ACTIONS_SHOWN]
    return [{"action": action, "probability": weight / total} for action, weight in likeliest]


class PolicyTable:
    """With `questions`, its rows are what `decide` gives the learned arm, against the defaults and not the log."""

    def __init__(self, policy: Policy, questions: Sequence[Asked] = (), remembers: bool = False) -> None:
        self._version = policy.version
        self._policy = (policy.remembering if remembers else None) or policy
        self._reads_the_past = self._policy is not policy
        self._against_defaults = bool(questions)
        self._decides = bool(questions or policy.snapshot.rollout)
        self._seen = departures(policy, questions, self._reads_the_past) if questions and policy.snapshot.states else {}

    def page(self, search: str, differs: bool, offset: int, limit: int) -> dict[str, Any]:
        found, wanted = _index(self._policy), _plain(search.strip())
        if differs:
            found = list(filter(self._differs, found))
        if wanted:
            is_action = any(wanted in _plain(action) for action in self._actions())  # it spares a look at every entry
            found = [row for row in found if wanted in row.searched or (is_action and self._gives(row.entry, wanted))]
            found.sort(key=lambda row: row.searched != wanted)
        traffic = sum(entry.visits for entry in self._policy.snapshot.states) or 1
        decisions = sum(seen.decisions for seen in self._seen.values())
        return {
            "rules": self._policy.rules is not None,
            "reads_the_past": self._reads_the_past,
            "against": "default" if self._against_defaults else "log",
            "departs": sum(seen.departed for seen in self._seen.values()) / decisions if decisions else None,
            "policy_version": self._version,
            "total": len(found),
            "states": [self._row(row, traffic) for row in found[offset : offset + limit]],
        }

    def _actions(self) -> set[str]:
        defaults = (default for seen in self._seen.values() for default in seen.defaults)
        return {_THE_DEFAULT, *defaults, *map(label_text, self._policy.snapshot.fallback.actions)}

    def _seen_under(self, entry: Entry) -> Departures | None:
        return self._seen.get((entry.state, entry.period))

    def _by_default(self, entry: Entry) -> bool:
        return self._decides and not self._policy.lookup.has_evidence(entry)

    def _differs(self, row: _Indexed) -> bool:
        """A rule whose defaults are unknown may depart from them, so it is not hidden."""
        if self._by_default(row.entry):
            return False
        if not self._against_defaults:
            return row.differs_from_the_log
        seen = self._seen_under(row.entry)
        return seen is None or seen.departed >= _LEAST_SHARE * seen.decisions

    def _given(self, entry: Entry) -> list[dict[str, Any]]:
        if seen := self._seen_under(entry):
            return _choices(seen.given.items(), seen.decisions)
        shares = (entry.candidate if self._decides else None) or entry.probabilities
        # Labels go as text: JavaScript would round a large integer.
        return _choices(zip(map(label_text, entry.actions), shares, strict=True))

    def _gives(self, entry: Entry, wanted: str) -> bool:
        if self._by_default(entry):
            seen = self._seen_under(entry)
            return any(wanted in _plain(text) for text in (_THE_DEFAULT, *(seen.defaults if seen else ())))
        return any(wanted in _plain(c["action"]) for c in self._given(entry) if c["probability"] >= _LEAST_SHARE)

    def _row(self, row: _Indexed, traffic: float) -> dict[str, Any]:
        entry = row.entry
        summary, seen, choices = verdict(entry), self._seen_under(entry), self._given(entry)
        tried = dict(zip(map(label_text, entry.actions), entry.logged, strict=False))
        return {
            **summary._asdict(),
            **choices[0],
            "state": row.when,
            "share": entry.visits / traffic,
            "gain": entry.gain,
            "logged_action": None if summary.logged_action is None else label_text(summary.logged_action),
            "evidence": tried.get(choices[0]["action"], 0) if any(entry.logged) else None,
            "choices": choices,
            "by_default": self._by_default(entry),
            "defaults": _choices(seen.defaults.items(), seen.decisions) if seen else [],
            "departs": seen.departed / seen.decisions if seen else None,
            "differs": self._differs(row),
        }
