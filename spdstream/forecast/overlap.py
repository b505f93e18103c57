"""How much of a policy's time is spent outside the range in which the log tried its actions.

A linear model cannot tell, as it extrapolates without a sign of strain. So trajectories are pieced together from the
log's own rows: at each step, the policy's action is looked up in the nearest row that took it, and the walk goes on
from that row's next state. A policy that heads out of the log's range gets stuck at its edge.
"""

import numpy as np

from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.nuisance.simulator import NEIGHBOURS, NearestRows, jittered

_WALKS, _MOST_STEPS, _MOST_ROWS = 300, 120, 30_000
_TAIL = 0.001  # of an action's rows, on each side


class Overlap:
    """Only the `coordinates` of the embedded states count. The rows must be in random order."""

    def __init__(self, rows: Design, coordinates: np.ndarray) -> None:
        self._rows, self._coordinates = rows[:_MOST_ROWS], coordinates
        points = self._rows.point[:, coordinates]
        self._simulator = NearestRows(points, self._rows.action)
        self._ranges = {action: _central_range(points[taken]) for action, taken in self._simulator.taken.items()}
        self._whole_range = _central_range(points)

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Which of these states lie within the log's range."""
        return _within(points[:, self._coordinates], self._whole_range)

    def share_outside(self, shares: np.ndarray, starts: np.ndarray) -> float:
        """Of a policy's discounted steps from `starts`, beyond those of the log's own. `shares` is (rows, actions)."""
        if not self._rows.discount.any():
            return 0.0
        return max(self._walk(shares, starts) - self._walk(self._rows.recorded_propensity, starts), 0.0)

    def _walk(self, shares: np.ndarray, starts: np.ndarray) -> float:
        rng, rows = np.random.default_rng(0), self._rows
        points = starts[rng.integers(len(starts), size=_WALKS)][:, self._coordinates]
        weight, outside, total = np.ones(_WALKS), 0.0, 0.0
        for _ in range(_MOST_STEPS):
            apart = jittered(points, rng)
            edges = shares[self._simulator.nearest(apart)].cumsum(axis=1)
            chosen = (edges < rng.random((len(apart), 1))).sum(axis=1)
            row, inside = self._simulator.drawn(apart, chosen, rng), np.zeros(len(apart), bool)
            for action in self._ranges.keys() & set(chosen.tolist()):
                inside[chosen == action] = _within(points[chosen == action], self._ranges[action])
            outside, total = outside + float(weight @ ~inside), total + float(weight.sum())
            weight = weight * rows.discount[row]
            if not (going := weight > 0.02).any():
                break
            points, weight = rows.next_point[row[going]][:, self._coordinates], weight[going]
        return float(outside / total)


def _central_range(points: np.ndarray) -> np.ndarray:
    """(2, coordinates). The walk draws among a few neighbours, so at least that many rows lie beyond each end."""
    left_out = min(max(int(_TAIL * len(points)), NEIGHBOURS), len(points) // 50)
    return np.sort(points, axis=0)[[left_out, -1 - left_out]]


def _within(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return ((points >= ends[0]) & (points <= ends[1])).all(axis=1)
