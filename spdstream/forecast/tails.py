"""How rare a log's large rewards are. A few rows that have met none of them vary far less than they could."""

import numpy as np

from spdstream.runtime.storage import StateDict


class Tails:
    """The first four moments of the rewards, around the first of them."""

    def __init__(self) -> None:
        self._origin: float | None = None
        self._sums = np.zeros(5)

    def add(self, reward: np.ndarray, count: np.ndarray | None = None) -> None:
        if len(reward):
            self._origin = float(reward[0]) if self._origin is None else self._origin
            term, deviation = np.ones(len(reward)) if count is None else count, reward - self._origin
            for power in range(5):
                self._sums[power], term = self._sums[power] + term.sum(), term * deviation

    @property
    def rows_to_see_them(self) -> float:
        """Twice the excess kurtosis. For a reward that is paid with a small chance p, that is about 2/p rows."""
        _, mean, second, third, fourth = self._sums / max(self._sums[0], 1)
        variance = second - mean**2
        if variance <= 1e-12 * second:
            return 0.0
        return 2 * max(float((fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2) - 3, 0.0)

    def dump(self) -> StateDict:
        return {"origin": self._origin, "sums": self._sums}

    def restore(self, tree: StateDict) -> None:
        self._origin, self._sums = tree["origin"], tree["sums"].copy()
