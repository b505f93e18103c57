"""Keeps a tree of rules from wandering off the log.

A rule that repairs early never shows what neglect costs, so a policy may stop repairing, leave the log's range and go
on extrapolating. Beyond each bound of that range, the tree therefore gets rules that claim no evidence. A caller with
a `default` takes it there, and any other gets what the log's own rule does at that bound.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from spdstream.data.frame import TEXT
from spdstream.data.labels import Label, Labels, label_key
from spdstream.learners.exploration import with_exploration
from spdstream.learners.features.distil.structure import Splits, Structure
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.leaves import rule_places
from spdstream.learners.features.estimate.fitted import FittedModel
from spdstream.learners.features.estimate.support import Bound, usual_actions
from spdstream.policy import Policy
from spdstream.policy.snapshot import Entry, Split


def tried_nearby(splits: Splits, logged: np.ndarray, near_rows: int) -> np.ndarray:
    """Whether the log took each action under each rule, or in the smallest branch around it that has enough rows.

    `logged` counts rows, and like the result it is (rules, actions).
    """
    totals = dict(zip(range(-1, -1 - len(logged), -1), logged, strict=True))
    for place in reversed(range(len(splits))):
        totals[place] = totals[splits[place].yes] + totals[splits[place].no]
    for place, split in enumerate(splits):
        for child in (split.yes, split.no):
            if totals[child].sum() < near_rows:
                totals[child] = totals[place]
    return np.array([totals[-1 - rule] for rule in range(len(logged))]) > 0


@dataclass(frozen=True)
class Fence:
    """The `bounds` that there is room for, with `each` rules beyond each."""

    fit: FittedModel
    bounds: list[Bound]
    each: int

    @classmethod
    def of(cls, fit: FittedModel, max_rules: int) -> "Fence":
        room = int(max_rules * fit.config.fence_share) if fit.config.fence else 0
        bounds = (fit.bounds or [])[:room]
        return cls(fit, bounds, min(room // max(len(bounds), 1), fit.config.rules_per_bound))

    @property
    def rules(self) -> int:
        """The most that it adds."""
        return len(self.bounds) * self.each

    def described(self, parts: dict[str, Any]) -> dict[str, Any]:
        """For a snapshot's `learner`, given the parts that it is to go around."""
        bounds = [{"field": b.field, "above" if b.upper else "at_most": b.at} for b in self.bounds]
        return {"fence": {"first_rule": len(parts["states"]) + 1, "bounds": bounds}} if bounds else {}

    def around(
        self, parts: dict[str, Any], log: Dataset, explore: float, declared: list[Label] | None
    ) -> dict[str, Any]:
        """A snapshot's parts, fenced. The first splits test the bounds. The tree's rules keep their numbers."""
        if not self.bounds:
            return parts
        log, inner, entries = log.under(self.fit.actions), parts["splits"], list(parts["states"])
        gates, branches = [], list(_moved(inner, len(self.bounds), 0))
        for place, bound in enumerate(self.bounds):
            edge = _at_the_bound(log, bound, self.fit.config.bound_rows)
            splits, shares = self._old_rule(edge)
            start = len(self.bounds) + len(branches)
            beyond = start if splits else -1 - len(entries)
            within = place + 1 if inner or place + 1 < len(self.bounds) else -1
            yes, no = (within, beyond) if bound.upper else (beyond, within)
            gates.append(Split(bound.field, yes, no, bound.at, missing=bound.upper))
            branches += _moved(splits, start, len(entries))
            rules, neighbours = rule_places(splits, edge.state), rule_places(inner, edge.state)
            for rule in range(len(splits) + 1):
                usual = usual_actions(shares[rules == rule].mean(axis=0, keepdims=True))[0]
                mixed = with_exploration(dict(zip(log.actions, usual.tolist(), strict=True)), explore, declared)
                near = [entries[neighbour] for neighbour in neighbours[rules == rule].tolist()]
                entries.append(_without_evidence(len(entries) + 1, mixed, near))
        splits = (*gates, *branches)
        return parts | {"splits": splits, "states": _recounted(entries, splits, log)}

    def _old_rule(self, edge: Dataset) -> tuple[Splits, np.ndarray]:
        """A few splits that clone the logged behaviour on these rows, and its probabilities (rows, actions)."""
        rows = self.fit.rows(edge)
        shares = usual_actions(rows.propensity)
        fields = [name for name, share in self.fit.propensity.reliance.items() if share > 0.01]
        structure = Structure(edge.state, rows, shares, np.zeros((*shares.shape, 1)), self.fit.config, lambda: None)
        return structure.splits(fields, self.each), shares


def unfenced(policy: Policy) -> Policy:
    """The tree within a policy's fence."""
    snapshot = policy.snapshot
    if not (fence := snapshot.learner.get("fence")):
        return policy
    gates, rules = len(fence["bounds"]), fence["first_rule"] - 1
    splits = _moved(snapshot.splits[gates : gates + rules - 1], -gates, 0)
    return Policy(replace(snapshot, splits=splits, states=snapshot.states[:rules]))


def _at_the_bound(log: Dataset, bound: Bound, rows: int) -> Dataset:
    """The rows nearest to it, each moved on to it."""
    column = log.state.column(bound.field)
    numeric = np.flatnonzero(column < TEXT)
    order = np.argsort(column[numeric] * (-1 if bound.upper else 1), kind="stable")
    nearest = log[numeric[order[: min(rows, len(order) // 4 + 1)]]]
    nearest.state.cells[:, log.state.names.index(bound.field)] = bound.at
    return nearest


def _moved(splits: Splits, first_split: int, first_rule: int) -> Splits:
    def moved(child: int) -> int:
        return child + first_split if child >= 0 else child - first_rule

    return tuple(replace(split, yes=moved(split.yes), no=moved(split.no)) for split in splits)


def _without_evidence(number: int, probabilities: dict[Label, float], near: list[Entry]) -> Entry:
    """Explorers go on as they do just inside, and that is how the range grows."""
    optimistic = tuple(np.mean([entry.optimistic for entry in near], axis=0).round(4).tolist())
    value = float(f"{np.mean([entry.value for entry in near]):.5g}")
    by_key = {label_key(action): share for action, share in probabilities.items()}
    shares = tuple(round(by_key.get(label_key(action), 0.0), 12) for action in near[0].actions)
    return Entry(number, near[0].actions, shares, value, 0, optimistic=optimistic)


def _recounted(entries: list[Entry], splits: Splits, log: Dataset) -> tuple[Entry, ...]:
    """With the rows beyond the bounds counted under the fence's rules."""
    labels, traffic = Labels(entries[0].actions), sum(entry.visits for entry in entries)
    columns = np.array([labels.find(action) for action in log.actions])[log.action]
    logged = np.zeros((len(entries), len(labels)))
    np.add.at(logged, (rule_places(splits, log.state), columns), log.weight * traffic / log.weight.sum())
    counts = logged.round().astype(np.int64).tolist()
    return tuple(replace(entry, visits=sum(row), logged=tuple(row)) for entry, row in zip(entries, counts, strict=True))
