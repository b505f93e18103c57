"""How long an experiment would take to prove a gain, from past orders alone.

The orders' first stretch stands for the time before the experiment, and the rest for the experiment itself.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from spdstream.experiment.analysis import Z_TOTAL
from spdstream.experiment.moments import caps
from spdstream.experiment.reading import LEAST_HISTORY
from spdstream.ledger.schema import DAY

WEEK, MOST_WEEKS, LEAST_WEEKS = 7 * DAY, 104, 6
_OF_WEEKLY_LOOKS = 0.25  # standard errors, by which one of many looks passes before the mean does


class Power(NamedTuple):
    """For 1 to `MOST_WEEKS` weeks: all units' takings, and the spread of that sum. The first `seen` are measured."""

    takings: np.ndarray
    spread: np.ndarray
    seen: int

    @classmethod
    def of(cls, units: np.ndarray, times: np.ndarray, rewards: np.ndarray) -> "Power":
        """`units` number the customers from 0."""
        if (span := float(np.ptp(times)) + DAY) < LEAST_WEEKS * WEEK:
            raise ValueError(f"the orders span {span / DAY:.0f} days, and a plan needs {LEAST_WEEKS} weeks of them")
        before = min(LEAST_HISTORY, span / 3)
        seen = min(int((span - before) // WEEK), MOST_WEEKS)
        week, size = (times - (times.min() + span - seen * WEEK)) // WEEK, units.max() + 1
        prior = np.bincount(units, rewards * ((week < 0) & (week >= -np.ceil(before / WEEK))), size)
        known = np.column_stack([np.ones(size), prior.clip(*caps(prior))])
        totals, takings, variances = np.zeros(size), [], []
        for number in range(seen):
            totals += np.bincount(units[week == number], rewards[week == number], size)
            capped = totals.clip(*caps(totals))
            takings.append(abs(capped.sum()))
            variances.append(((capped - known @ np.linalg.lstsq(known, capped)[0]) ** 2).sum())
        # Chance grows with the weeks, and lasting differences between customers with their square.
        weeks = np.arange(1.0, MOST_WEEKS + 1)
        shapes = np.column_stack([weeks, weeks**2])
        fitted = shapes @ nnls(shapes[:seen] / weeks[:seen, None], variances / weeks[:seen])[0]
        later = variances[-1] * fitted[seen:] / max(fitted[seen - 1], 1e-300)
        return cls(np.append(takings, takings[-1] * weeks[seen:] / seen), np.sqrt(np.append(variances, later)), seen)

    def weeks(self, gain: float, learned: float, control: float) -> int | None:
        """By when half of such experiments would have proven it. None beyond `MOST_WEEKS`."""
        error = self.spread * np.sqrt((1 + gain) / learned + 1 / control)
        proven = (gain * self.takings >= (Z_TOTAL - _OF_WEEKLY_LOOKS) * error) & (self.takings > 0)
        return int(proven.argmax()) + 1 if proven.any() else None
