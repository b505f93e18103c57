"""Prices the use of each cap, since a message today bars one on a better day.

The fit says what an action gains if the log's mix of actions follows it, with no cap. A policy's worth over that mix is
the sum of those gains along its own way (Kakade and Langford, 2002). How a cap fills is known, so that sum is simulated
along the logged units, with pasts that follow the simulated actions. A cap's price is a multiple of what the unit
usually has to gain. The highest multiple that earns nearly the most is taken, as the smallest gains are the least sure.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spdstream.learners.features.encode.dataset import Dataset, join_datasets
from spdstream.learners.features.encode.memory import advanced, without_past
from spdstream.learners.features.encode.retiring import off_offer
from spdstream.learners.features.encode.sequences import Sequences, sequences
from spdstream.learners.features.estimate.fitted import FittedModel
from spdstream.policy.memory import size_of
from spdstream.policy.snapshot import Memory

_MULTIPLES = np.array([0, 0.4, 0.7, 0.9, 1.1, 1.3, 1.6, 2.2])


@dataclass(frozen=True)
class CapPlan:
    """`rows` hold the states that it leads to, and `prices` are (rows, actions). `gain` is a decision's mean."""

    rows: Dataset
    prices: np.ndarray
    gain: float


def planned(fit: FittedModel, memory: Memory, log: Dataset, tick: Callable[[], None]) -> CapPlan:
    """The log's rows must be in random order, and hold their pasts."""
    caps, multiples = len(memory.caps), np.zeros(len(memory.caps))
    walks = _Walks(fit, memory, log.under(fit.actions), fit.config.planned_rows)
    for cap in [*range(caps), *range(caps - 1)]:
        tick()
        tried = np.where(np.arange(caps) == cap, _MULTIPLES[:, None], multiples)
        gains = walks.under(tried)[0]
        multiples = tried[np.flatnonzero(gains >= gains.max() - fit.config.price_allowance * abs(gains.max()))[-1]]
    (gain,), rows, prices = _Walks(fit, memory, log.under(fit.actions), fit.config.tree_rows).under(multiples[None])
    order = np.random.default_rng(0).permutation(len(prices))
    return CapPlan(rows[order], prices[order], float(gain))


class _Walks:
    """Stretches of the log's sequences, with about so many rows in all."""

    def __init__(self, fit: FittedModel, memory: Memory, log: Dataset, size: int) -> None:
        assert fit.barring is not None
        self._fit, self._memory, self._barring = fit, memory, fit.barring
        found = sequences(log)
        depth = found.depth % fit.config.planned_steps
        walk = np.cumsum(depth == 0) - 1
        luck = np.random.default_rng(0).random(walk[-1] + 1)
        kept = np.flatnonzero(luck[walk] <= max(size / len(log), luck.min()))
        rows, self._depth = log[found.order[kept]], depth[kept]
        self._walk, self._elapsed = np.unique(walk[kept], return_inverse=True)[1], found.elapsed[found.order[kept]]
        # What a cap barred in the log is open in the simulation, unless its cap is spent there too.
        allowed = self._barring.barred(rows.state) | (True if rows.allowed is None else rows.allowed)
        self._open = ~off_offer(log)
        self._rows = replace(
            without_past(rows), allowed=allowed, restricted=np.ones(len(rows), bool), propensities=None
        )
        gains = self._gains(rows)
        gains = np.where(np.isfinite(gains), gains, np.nan)
        self._usual = np.column_stack([self._usual_gain(gains, bound) for bound in self._barring.bound])

    def under(self, multiples: np.ndarray) -> tuple[np.ndarray, Dataset, np.ndarray]:
        """For each row of `multiples` (trials, caps), a decision's mean gain. Also all the rows, and their prices."""
        trials, walks = len(multiples), self._walk[-1] + 1
        sums, total = np.zeros((trials * walks, size_of(self._memory))), np.zeros(trials)
        visited, priced = [], []
        for depth in range(self._depth.max() + 1):
            own = np.flatnonzero(self._depth == depth)
            own, trial = np.tile(own, trials), np.repeat(np.arange(trials), len(own))
            rows, slots = self._rows[own], trial * walks + self._walk[own]
            step = Sequences(np.arange(len(own)), np.zeros(len(own), bool), self._elapsed[own])
            visited.append(advanced(rows, step, self._memory, sums.copy(), slots))
            gains = self._gains(visited[-1])
            priced.append((multiples[trial] * self._usual[self._walk[own]]) @ self._barring.bound)
            action = (gains - priced[-1]).argmax(axis=1)
            advanced(replace(rows, action=action), step, self._memory, sums, slots)
            total += np.bincount(trial, rows.weight * gains[np.arange(len(own)), action].clip(-1e6), trials)
        return total / self._rows.weight.sum(), join_datasets(visited), np.concatenate(priced)

    def _gains(self, log: Dataset) -> np.ndarray:
        """Over the log's mix, or minus infinity for one that cannot be taken."""
        rows, objective = self._fit.rows(log), self._fit.objective
        bound = self._fit.predict(rows).bound
        scores = bound.scores(objective.caution) - (bound.advantage @ objective.mix)[:, None]
        return np.where(rows.supported & self._open | self._barring.resting, scores, -np.inf)

    def _usual_gain(self, gains: np.ndarray, bound: np.ndarray) -> np.ndarray:
        """By walk, what the best of these actions gains over the best of the others, where one can be taken."""
        best = np.fmax.reduce(gains[:, bound], axis=1, initial=np.nan)
        other = np.fmax.reduce(gains[:, ~bound], axis=1, initial=np.nan)
        known, excess = ~np.isnan(best), np.nan_to_num(best - other).clip(0)
        mean = excess.sum() / max(known.sum(), 1)
        return (np.bincount(self._walk, excess) + mean) / (np.bincount(self._walk, known) + 1)
