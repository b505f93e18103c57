"""A tree of rules as people read it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from spdstream.data.cells import as_text
from spdstream.data.labels import Label
from spdstream.policy.policy import Policy
from spdstream.policy.render.table import verdict
from spdstream.policy.snapshot import ANY_NUMBER, Split

_TEXTS_SHOWN = 6


@dataclass(frozen=True)
class _Range:
    """What a path through the tree says of one field's numbers, or of its texts."""

    low: float = -math.inf
    high: float = math.inf
    among: frozenset[str] | None = None
    besides: frozenset[str] = frozenset()
    missing: bool = True

    def after(self, split: Split, passed: bool) -> "_Range":
        narrowed, texts = replace(self, missing=self.missing and split.missing == passed), frozenset(split.among)
        if split.at is not None:
            return (
                replace(narrowed, high=min(self.high, split.at))
                if passed
                else replace(narrowed, low=max(self.low, split.at))
            )
        if passed:
            return replace(narrowed, among=(texts if self.among is None else self.among & texts) - self.besides)
        return replace(narrowed, among=None if self.among is None else self.among - texts, besides=self.besides | texts)

    def text(self, field: str, may_lack: bool) -> str:
        if self.low >= min(self.high, ANY_NUMBER) or self.among == frozenset():
            return f"{field} is missing"
        if self.among is not None or self.besides:
            texts = sorted(self.besides if self.among is None else self.among)
            more = f" or {len(texts) - _TEXTS_SHOWN} more" if len(texts) > _TEXTS_SHOWN else ""
            said = f"{field} is {'not ' * (self.among is None)}{' or '.join(texts[:_TEXTS_SHOWN])}{more}"
        elif self.high < ANY_NUMBER:
            said = f"{as_text(self.low)} < " * (self.low > -math.inf) + f"{field} ≤ {as_text(self.high)}"
        else:
            said = f"{field} > {as_text(self.low)}" if self.low > -math.inf else f"{field} is given"
        return f"{said} (or missing)" if self.missing and may_lack else said


class Rule(NamedTuple):
    """`evidence` is how often the log took the rule's action there, and `gain` what a decision there adds."""

    rule: int
    when: str
    action: Label
    probability: float
    share: float
    evidence: float
    gain: float | None
    logged_action: Label | None
    logged_share: float | None
    differs: bool


def conditions(policy: Policy) -> list[str]:
    """Each rule's conditions in words. Missing values are mentioned only for fields that the log left out at times."""
    lacking, found = policy.snapshot.learner.get("with_missing", ()), dict(_paths(policy.snapshot.splits))
    return [
        " and ".join(known.text(field, field in lacking) for (field, _), known in found[place].items()) or "always"
        for place in range(len(policy.snapshot.states))
    ]


def rules(policy: Policy) -> list[Rule]:
    entries, described = policy.snapshot.states, []
    traffic = sum(entry.visits for entry in entries) or 1
    for place, (entry, when) in enumerate(zip(entries, conditions(policy), strict=True)):
        said = verdict(entry)
        evidence = entry.logged[entry.actions.index(said.action)] if entry.logged else 0
        usual = (said.logged_action, said.logged_share, said.differs)
        described.append(
            Rule(place + 1, when, said.action, said.probability, entry.visits / traffic, evidence, entry.gain, *usual)
        )
    return described


def fields_that_matter(policy: Policy) -> str:
    shares = {field: share for field, share in policy.snapshot.importance.items() if share >= 0.005}
    rest = len(policy.snapshot.learner.get("features", ())) - len(shares)
    if not shares:
        return "No field changes the action."
    others = f" The other {'field makes' if rest == 1 else f'{rest} make'} little or no difference." if rest > 0 else ""
    return f"Fields that matter: {', '.join(f'{field} {share:.0%}' for field, share in shares.items())}.{others}"


def _paths(splits: tuple[Split, ...]) -> Iterator[tuple[int, dict[tuple[str, bool], _Range]]]:
    waiting: list[tuple[int, dict[tuple[str, bool], _Range]]] = [(0 if splits else -1, {})]
    for place, known in waiting:
        if place < 0:
            yield -1 - place, known
            continue
        split = splits[place]
        key = (split.field, split.at is None)
        for child, passed in ((split.yes, True), (split.no, False)):
            waiting.append((child, known | {key: known.get(key, _Range()).after(split, passed)}))
