"""Compares the actions of a plain A/B test, which has no state to target by."""

from typing import NamedTuple

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.labels import Label, Labels
from spdstream.forecast.clustering import clustered_error
from spdstream.forecast.estimate import LEAST_REWARDS, Lift


class Arm(NamedTuple):
    """An action's mean reward, and its `difference` from the first arm's with a 95% interval, if there is one."""

    action: Label
    rows: int
    mean: float
    difference: float | None = None
    low: float | None = None
    high: float | None = None


class Comparison:
    def __init__(self) -> None:
        self._actions = Labels()
        self._parts: list[tuple[np.ndarray, ...]] = []

    def add(self, batch: Batch) -> None:
        numbers, used = np.zeros(len(batch.action.values), np.int64), batch.action.used().tolist()
        numbers[used] = [self._actions.add(batch.action.values[code]) for code in used]
        optional = ((batch.count, 1.0), (batch.reward_variance, 0.0), (batch.unit, 0), (batch.probability, np.nan))
        filled = (np.full(len(batch), default) if column is None else column for column, default in optional)
        self._parts.append((numbers[batch.action.codes], batch.reward, *filled))

    def arms(self) -> list[Arm]:
        """The best first, weighted by any logged probabilities. Errors are Welch's, clustered by any units."""
        action, reward, count, noise, unit, chance = map(np.concatenate, zip(*self._parts, strict=True))
        sizes = np.bincount(action, count)
        weight = np.nan_to_num(sizes[action] / sizes.sum() / chance, nan=1.0)
        weight *= (sizes / np.bincount(action, count * weight))[action]
        means = np.bincount(action, count * weight * reward) / sizes
        residual, best = reward - means[action], int(means.argmax())
        variances = np.bincount(action, count * weight**2 * (residual**2 + noise)) / (sizes * np.maximum(sizes - 1, 1))
        rewarded = np.bincount(action, count * ((reward != 0) | (noise > 0)))
        found = []
        for number in np.argsort(-means, kind="stable").tolist():
            arm, pair = Arm(self._actions.shown[number], int(sizes[number]), float(means[number])), [number, best]
            importance = count * weight * ((action == number) / sizes[number] - (action == best) / sizes[best])
            error = clustered_error(float(variances[pair].sum()), importance * residual, importance, unit)
            enough = min(sizes[pair].min(), rewarded[pair].sum()) >= LEAST_REWARDS
            if number != best and error is not None and enough:
                lift = Lift(arm.mean - float(means[best]), float(means[best]), error)
                arm = Arm(*arm[:3], lift.lift, *lift.interval)
            found.append(arm)
        return found
