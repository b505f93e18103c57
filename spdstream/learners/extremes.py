"""Finds the one or two rewards that lie so far beyond all others that they alone would decide a policy.

It takes only the three highest and the three lowest rewards, so the bounds do not depend on the order of a log. A large
reward that recurs becomes part of the usual range, and all its occurrences count in full.
"""

import numpy as np

KEPT = 3  # at each end
LEAST_ROWS = 30
UNBOUNDED = (-np.inf, np.inf)
# How far beyond the next reward an outlier lies, in ranges of the rest. Two may be a rare event that has recurred.
_FAR_FOR_ONE, _FAR_FOR_TWO = 20, 1000


def outermost(rewards: np.ndarray) -> np.ndarray:
    """The places of the lowest and the highest rewards, in the order of those rewards."""
    if len(rewards) <= 2 * KEPT:
        return np.argsort(rewards, kind="stable")
    parted = np.argpartition(rewards, [KEPT - 1, -KEPT])
    places = np.concatenate([parted[:KEPT], parted[-KEPT:]])
    return places[np.argsort(rewards[places], kind="stable")]


def reward_caps(extremes: np.ndarray, rows: int) -> tuple[float, float]:
    """The bounds for winsorizing a log of so many rows, given its `outermost` rewards.

    >>> reward_caps(np.array([0.0, 1, 2, 9, 10, 1e6]), 5000)
    (-inf, 20.0)
    >>> reward_caps(np.array([0.0, 1, 2, 9, 900, 1000]), 5000)
    (-inf, inf)
    """
    if rows < LEAST_ROWS or len(extremes) < 2 * KEPT:
        return UNBOUNDED
    return -_upper_cap(-extremes[::-1]), _upper_cap(extremes)


def capped_note(capped: int) -> tuple[str, ...]:
    """For a snapshot. It gives no amount, which could single out a customer."""
    rewards = "1 reward lies" if capped == 1 else f"{capped} rewards lie"
    note = f"{rewards} far beyond all others, and learning caps such a reward unless it recurs; check that it is real"
    return (note,) if capped else ()


def _upper_cap(extremes: np.ndarray) -> float:
    low = extremes[KEPT - 1]
    for outliers, far in ((2, _FAR_FOR_TWO), (1, _FAR_FOR_ONE)):
        high = extremes[-1 - outliers]
        scale = max(high - low, abs(high), abs(low))
        # Rewards that are all alike, such as the cost of a step, say little of how large a payoff may be.
        gap = scale * (far if high > low else _FAR_FOR_TWO)
        # Among nothing but zeros, the one reward is all that there is to learn from.
        if scale and extremes[-outliers] - high > gap:
            return float(high + scale)
    return np.inf
