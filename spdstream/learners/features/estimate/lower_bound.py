"""How many standard errors to take off an advantage: more where a small error would cost more.

A policy that lingers where the log seldom went adds up the same error at every step. And at the edge of the log's
range, the fit cannot see that an effect runs out, so the policy could drive the system past it for ever.
"""

from dataclasses import dataclass

import numpy as np

_EDGE_ROWS = 100  # with this many rows further out, caution doubles
_NARROW_ROWS = 250  # the same along a narrow combination, which no fence guards
_RINGING_ROWS = 150  # with this many rows further out, half of an unusual gain is believed
_BELIEVED = 2.0  # usual gains
POOLED = 0.4
_NARROW, _MOST_NARROW = 0.5, 3  # a share of the variance, and a number of directions


def pessimism(density_ratio: np.ndarray, inverse_tail_count: np.ndarray, pooled: bool) -> np.ndarray:
    """Multipliers, (rows, 1). `density_ratio` is the policy's occupancy λ over the log's density.

    Errors that are `pooled`, as those of the model of endings are, tilt all states alike and pick fewer false winners.
    """
    return (
        (POOLED if pooled else 1) * np.sqrt(0.08 + 0.35 * density_ratio.clip(0)) * (1 + _EDGE_ROWS * inverse_tail_count)
    ).astype(np.float32)[:, None]


def overshoot(advantage: np.ndarray, inverse_tail_count: np.ndarray, usual_gain: float) -> np.ndarray:
    """The part of each advantage that is not believed, (rows, actions). `usual_gain` is the log's mean best one.

    Next to a cliff, such as a stock that dies out, a smooth fit rings: it finds a large gain just short of the drop.
    Standard errors do not show that. The gain raises the value there, which deepens the cliff, and so feeds itself.
    """
    odds = (_RINGING_ROWS * inverse_tail_count) ** 2
    return (odds / (1 + odds)).astype(np.float32)[:, None] * (advantage - _BELIEVED * usual_gain).clip(0)


@dataclass(frozen=True)
class Edges:
    """The log's range along some coordinates, and then along the `narrow` combinations of them, as columns.

    A rule that orders up to a level keeps a sum of fields in a narrow range, which a policy can leave while each field
    stays in its own. `depths` is by direction, side, and each of `ranks` from that side.
    """

    coordinates: np.ndarray
    ranks: np.ndarray
    depths: np.ndarray
    narrow: np.ndarray | None = None

    @classmethod
    def of(cls, points: np.ndarray, coordinates: np.ndarray, moved: np.ndarray) -> "Edges":
        """Only a combination that holds a `moved` coordinate can be driven."""
        middle, some = max(len(points) // 2, 1), points[:, coordinates]
        ranks = np.unique(np.geomspace(min(10, middle), middle, 16).round().astype(np.int64))
        narrow = _narrow_directions(some[:20_000], np.isin(coordinates, moved))
        ordered = np.sort(np.hstack([some, some @ narrow]).T)
        return cls(coordinates, ranks, np.stack([ordered[:, ranks - 1], -ordered[:, -ranks]], axis=1), narrow)

    def inverse_tail_count(self, points: np.ndarray) -> np.ndarray:
        """One over the number of logged rows that lie as far out as each point. Narrow edges count as thinner."""
        beyond, ranks = np.full(len(points), np.inf), np.append(self.ranks, np.inf)
        some = points[:, self.coordinates]
        along = some if self.narrow is None else np.hstack([some, some @ self.narrow])
        for place, (column, sides) in enumerate(zip(along.T, self.depths, strict=True)):
            share = 1 if place < len(self.coordinates) else _EDGE_ROWS / _NARROW_ROWS
            for sign, depths in zip((1, -1), sides, strict=True):
                beyond = np.minimum(beyond, share * ranks[np.searchsorted(depths, sign * column, "right")])
        return 1 / beyond


def _narrow_directions(points: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """The principal components that vary far less than independent fields would, but do vary."""
    if not moved.any():
        return np.zeros((len(moved), 0), np.float32)
    spread = points.std(axis=0) + 1e-6
    scaled = (points - points.mean(axis=0)).astype(float) / spread
    variances, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    kept = (variances > 1e-3) & (variances < _NARROW) & ((directions[moved] ** 2).sum(axis=0) > 0.05)
    return np.ascontiguousarray(directions[:, kept][:, :_MOST_NARROW] / spread[:, None], np.float32)
