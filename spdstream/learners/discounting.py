"""How much what follows a decision counts: by the step, or by the time that passes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

_LARGEST = 1 - 1e-7  # rows that take no time must not add up for ever


class Discounting(NamedTuple):
    """With a `look_ahead`, in seconds, a row's discount is exp(−elapsed / look_ahead). Otherwise, and for a row whose
    elapsed time is unknown, it is `gamma`.

    >>> Discounting(0.9, look_ahead=10).of(np.array([10, np.nan]), 2).round(3).tolist()
    [0.368, 0.9]
    """

    gamma: float
    look_ahead: float | None = None

    @classmethod
    def described(cls, learner: Mapping[str, Any]) -> "Discounting":
        """That of a snapshot's `learner`."""
        return cls(learner["gamma"], learner.get("look_ahead"))

    def of(self, elapsed: np.ndarray | None, rows: int) -> np.ndarray:
        """Each row's discount, endings aside."""
        if self.look_ahead is None or elapsed is None:
            return np.full(rows, self.gamma)
        by_time = np.exp(-elapsed.clip(0) / self.look_ahead).clip(max=_LARGEST)
        return np.where(np.isnan(elapsed), self.gamma, by_time)
