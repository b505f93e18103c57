"""The states that a path through a tree covers, and how to say which they are."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from spdstream.data.cells import as_text
from spdstream.policy.snapshot import ANY_NUMBER, Split

_TEXTS_SHOWN = 6


@dataclass(frozen=True)
class Range:
    """What a path through the tree says of one field's numbers, or of its texts."""

    low: float = -math.inf
    high: float = math.inf
    among: frozenset[str] | None = None
    besides: frozenset[str] = frozenset()
    missing: bool = True

    def after(self, split: Split, passed: bool) -> "Range":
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


Region = dict[tuple[str, bool], Range]  # by field, and by whether its texts are meant


def regions(splits: tuple[Split, ...]) -> Iterator[tuple[int, Region]]:
    """Each rule's place and its region."""
    waiting: list[tuple[int, Region]] = [(0 if splits else -1, {})]
    for place, known in waiting:
        if place < 0:
            yield -1 - place, known
            continue
        split = splits[place]
        key = (split.field, split.at is None)
        for child, passed in ((split.yes, True), (split.no, False)):
            waiting.append((child, known | {key: known.get(key, Range()).after(split, passed)}))


def in_words(region: Region, with_missing: Collection[str]) -> str:
    """Missing values are mentioned only for the fields that the log left out at times."""
    return " and ".join(known.text(field, field in with_missing) for (field, _), known in region.items()) or "always"
