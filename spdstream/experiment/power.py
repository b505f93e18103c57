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
_EXPERIMENTS = 4000  # that are imagined


class Power(NamedTuple):
    """For 1 to `MOST_WEEKS` weeks: all units' takings, and the spread of that sum. The first `seen` are measured.

    `luck` is (experiments, weeks): each imagined one's error so far, in standard errors.
    """

    takings: np.ndarray
    spread: np.ndarray
    seen: int
    luck: np.ndarray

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
        chance, lasting = nnls(shapes[:seen] / weeks[:seen, None], variances / weeks[:seen])[0]
        fitted = np.maximum(shapes @ [chance, lasting], 1e-300)
        spread = np.sqrt(np.append(variances, variances[-1] * fitted[seen:] / fitted[seen - 1]))
        draws = np.random.default_rng(0).normal(size=(_EXPERIMENTS, MOST_WEEKS + 1))
        luck = (np.sqrt(chance) * draws[:, 1:] + np.sqrt(lasting) * draws[:, :1]).cumsum(axis=1) / np.sqrt(fitted)
        return cls(np.append(takings, takings[-1] * weeks[seen:] / seen), spread, seen, luck)

    def weeks(self, gain: float, learned: float, control: float) -> int | None:
        """By when half of such experiments would have proven it, at a weekly look. None beyond `MOST_WEEKS`."""
        error = self.spread * np.sqrt((1 + gain) / learned + 1 / control)
        passes = (gain * self.takings >= (Z_TOTAL - self.luck) * error) & (self.takings > 0)
        proven = np.logical_or.accumulate(passes, axis=1).mean(axis=0) >= 0.5
        return int(proven.argmax()) + 1 if proven.any() else None
