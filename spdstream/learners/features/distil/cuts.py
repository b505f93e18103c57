"""Cuts raw fields into bins for the tree search, and turns a set of bins back into a test that people can read."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

from spdstream.data.frame import TEXT, Frame
from spdstream.learners.features.distil.splitting import BINS
from spdstream.policy.snapshot import ANY_NUMBER, Split

_MISSING, _OTHER = BINS - 1, BINS - 2
_TAILS = np.array([0.001, 0.003, 0.008])


@dataclass(frozen=True)
class Cut:
    """A quantity's bins end at `edges`. A category has a bin for each of `texts`, and one for all others."""

    field: str
    edges: np.ndarray | None
    texts: dict[float, str]

    def bins(self, states: Frame) -> np.ndarray:
        if self.edges is not None:
            numbers = states.numbers(self.field)
            return np.where(np.isnan(numbers), _MISSING, np.searchsorted(self.edges, numbers))
        column, codes = states.column(self.field), np.array(list(self.texts))
        places = np.searchsorted(codes, column).clip(max=len(codes) - 1)
        return np.where(np.isnan(column), _MISSING, np.where(codes[places] == column, places, _OTHER))

    @property
    def roundness(self) -> np.ndarray:
        """For each edge, the largest of …, 0.5, 1, 5, 10, … that it is a multiple of."""
        return np.array([_coarsest_step(edge) for edge in ([] if self.edges is None else self.edges.tolist())])

    def passes(self, split: Split) -> np.ndarray:
        """The bins that pass a split, or come nearest to it."""
        passes = np.zeros(BINS, bool)
        if self.edges is None:
            passes[: len(self.texts)] = [text in split.among for text in self.texts.values()]
        elif split.at is None or split.at >= ANY_NUMBER or not len(self.edges):
            passes[:] = True
        else:
            passes[: np.abs(self.edges - split.at).argmin() + 1] = True
        passes[_MISSING] = split.missing
        return passes

    def test(self, passes: np.ndarray) -> tuple[dict[str, Any], bool]:
        """A split's fields, and whether its answer is the opposite of `passes`."""
        if self.edges is not None:
            below = np.count_nonzero(passes[:_MISSING])
            if not 0 < below <= len(self.edges):  # only missing values go the other way
                return {"field": self.field, "at": ANY_NUMBER}, not below
            return {"field": self.field, "at": float(self.edges[below - 1]), "missing": bool(passes[_MISSING])}, False
        turned = bool(passes[_OTHER])
        among = sorted(text for place, text in enumerate(self.texts.values()) if passes[place] != turned)
        return {"field": self.field, "among": tuple(among), "missing": bool(passes[_MISSING]) != turned}, turned


def cuts_of(states: Frame, field: str) -> list[Cut]:
    """One for a field's numbers, and one for its texts."""
    column, cuts = states.column(field), []
    if len(numbers := column[column < TEXT]):
        cuts.append(Cut(field, _edges(numbers), {}))
    codes, counts = np.unique(column[column >= TEXT], return_counts=True)
    if len(codes):
        common = np.sort(codes[np.argsort(-counts, kind="stable")[:_OTHER]]).tolist()
        cuts.append(Cut(field, None, {code: states.texts[code] for code in common}))
    return cuts


def _edges(numbers: np.ndarray) -> np.ndarray:
    """The roundest number between each two values, or if there are many, near each of some quantiles."""
    ends = distinct = np.unique(numbers)
    if len(distinct) > _OTHER:
        shares = np.concatenate([_TAILS, np.linspace(0, 1, _OTHER - 5)[1:-1], 1 - _TAILS[::-1]])
        quantiles = np.unique(np.quantile(numbers, shares, method="lower"))
        # Each window begins at a value, so that a common value, such as 0, keeps an edge to itself.
        above = np.searchsorted(distinct, (quantiles[:-1] + quantiles[1:]) / 2, "right")
        middles = np.minimum(distinct.take(above, mode="clip"), quantiles[1:])  # a mean may round up to its upper end
        beyond = distinct[min(np.searchsorted(distinct, quantiles[-1]) + 1, len(distinct) - 1)]
        ends = np.unique([quantiles[0], *middles, beyond])
    return np.array([_roundest(low, high) for low, high in pairwise(ends.tolist())])


def _steps(size: float) -> Iterator[Decimal]:
    """…, 10, 5, 1, 0.5, …, from above `size` to the last digit of a float."""
    top = math.floor(math.log10(size)) + 1
    return (Decimal(digit).scaleb(power) for power in range(top, top - 18, -1) for digit in (5, 1))


def _roundest(low: float, high: float) -> float:
    """From `low` up to, but not including, `high`."""
    exact = Decimal(repr(low))
    multiples = (float(math.ceil(exact / step) * step) for step in _steps(max(abs(low), abs(high))))
    return next((multiple for multiple in multiples if low <= multiple < high), low)


def _coarsest_step(number: float) -> float:
    if not number:
        return math.inf
    return float(next((step for step in _steps(abs(number)) if Decimal(repr(number)) % step == 0), 0))
