"""The states that a path through a tree covers, and how to say which they are."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from spdstream.data.cells import as_text
from spdstream.policy.snapshot import ANY_NUMBER, Split

_TEXTS_SHOWN = 6
_READS_AS_A_CONDITION = re.compile(r",|\b(and|or|nor|not|missing|given)\b")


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

    @property
    def has_values(self) -> bool:
        """Whether it holds anything but the missing value."""
        return self.low < min(self.high, ANY_NUMBER) and self.among != frozenset()

    def text(self, field: str, may_lack: bool) -> str:
        if not self.has_values:
            return f"{field} is missing"
        if self.among is not None or self.besides:
            said = f"{field} is {_listed(self.besides, True) if self.among is None else _listed(self.among, False)}"
        elif self.high < ANY_NUMBER:
            said = f"{as_text(self.low)} < " * (self.low > -math.inf) + f"{field} ≤ {as_text(self.high)}"
        else:
            said = f"{field} > {as_text(self.low)}" if self.low > -math.inf else f"{field} is given"
        return f"{said} (or missing)" if self.missing and may_lack else said


Region = dict[tuple[str, bool], Range]  # by field, and by whether its texts are meant


def regions(splits: tuple[Split, ...], within: Region | None = None) -> Iterator[tuple[int, Region]]:
    """Each rule's place and its region. With `within`, only the rules that reach into that, and only that part."""
    waiting: list[tuple[int, Region]] = [(0 if splits else -1, within or {})]
    for place, known in waiting:
        if place < 0:
            yield -1 - place, known
            continue
        split = splits[place]
        key = (split.field, split.at is None)
        for child, passed in ((split.yes, True), (split.no, False)):
            narrowed = known.get(key, Range()).after(split, passed)
            if within is None or narrowed.has_values or narrowed.missing:
                waiting.append((child, known | {key: narrowed}))


def in_words(region: Region, with_missing: Collection[str]) -> str:
    """Missing values are mentioned only for the fields that the log left out at times."""
    return " and ".join(known.text(field, field in with_missing) for (field, _), known in region.items()) or "always"


def _listed(texts: Collection[str], excluded: bool) -> str:
    """So that it reads in only one way.

    >>> _listed({"basic", "plus"}, True), _listed({"a", "b, c", "d"}, False)
    ('neither basic nor plus', 'one of a, "b, c", d')
    """
    shown = [f'"{text}"' if _READS_AS_A_CONDITION.search(text) else text for text in sorted(texts)[:_TEXTS_SHOWN]]
    if len(texts) == 1:
        return f"not {shown[0]}" if excluded else shown[0]
    if len(texts) == 2:
        return ("neither {} nor {}" if excluded else "either {} or {}").format(*shown)
    more = f", {len(texts) - _TEXTS_SHOWN} more" if len(texts) > _TEXTS_SHOWN else ""
    return f"{'none' if excluded else 'one'} of {', '.join(shown)}{more}"
