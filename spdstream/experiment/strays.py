"""Tells the few decisions that a wrong clock dated long before all others, so that they begin no phase or epoch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_STRAYS, _STRAY_SHARE = 3, 0.01


class Stretch(NamedTuple):
    """The decisions of one day that were made under the same shares and version."""

    start: float
    learned: float | None
    explorers: float | None
    version: int | None
    decisions: int


def without_strays(stretches: Sequence[Stretch], least_gap: float) -> list[Stretch]:
    """In the same order. Strays are sought in the whole phase, and then among the decisions of each pair of shares."""
    start = _true_start(stretches, least_gap)
    kept = [stretch for stretch in stretches if stretch.start >= start]
    starts = {
        shares: _true_start([stretch for stretch in kept if stretch[1:3] == shares], least_gap)
        for shares in {stretch[1:3] for stretch in kept}
    }
    return [stretch for stretch in kept if stretch.start >= starts[stretch[1:3]]]


def _true_start(stretches: Sequence[Stretch], least_gap: float) -> float:
    """The end of the last silence that only a few decisions precede, and that is longer than all that follows it."""
    if not stretches:
        return -np.inf
    starts, sizes = np.array(sorted((stretch.start, stretch.decisions) for stretch in stretches)).T
    earlier, total = sizes.cumsum()[:-1], sizes.sum()
    are_few = (earlier <= max(_MOST_STRAYS, _STRAY_SHARE * total)) & (10 * earlier <= total)
    is_long = np.diff(starts) > np.maximum(starts[-1] - starts[1:], least_gap)
    return float(starts[1:][are_few & is_long].max(initial=starts[0]))
