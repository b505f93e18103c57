"""How many standard errors to take off an advantage: more where a small error would cost more.

A policy that lingers where the log seldom went adds up the same error at every step. And at the edge of the log's
range, the fit cannot see that an effect runs out, so the policy could drive the system past it for ever.
"""

from dataclasses import dataclass

import numpy as np

_EDGE_ROWS = 100  # with this many rows further out, caution doubles
POOLED = 0.4


def pessimism(density_ratio: np.ndarray, thinness: np.ndarray, pooled: bool) -> np.ndarray:
    """Multipliers, (rows, 1). `density_ratio` is the policy's occupancy λ over the log's density.

    Errors that are `pooled`, as those of the model of endings are, tilt all states alike and pick fewer false winners.
    """
    return (
        (POOLED if pooled else 1) * np.sqrt(0.08 + 0.35 * density_ratio.clip(0)) * (1 + _EDGE_ROWS * thinness)
    ).astype(np.float32)[:, None]


@dataclass(frozen=True)
class Edges:
    """The log's range along some coordinates. `depths` is by coordinate, side, and each of `ranks` from that side."""

    coordinates: np.ndarray
    ranks: np.ndarray
    depths: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, coordinates: np.ndarray) -> "Edges":
        middle = max(len(points) // 2, 1)
        ranks = np.unique(np.geomspace(min(10, middle), middle, 16).round().astype(np.int64))
        ordered = np.sort(points[:, coordinates].T)
        return cls(coordinates, ranks, np.stack([ordered[:, ranks - 1], -ordered[:, -ranks]], axis=1))

    def thinness(self, points: np.ndarray) -> np.ndarray:
        """One over the number of logged rows that lie as far out as each point."""
        beyond, ranks = np.full(len(points), np.inf), np.append(self.ranks, np.inf)
        for coordinate, sides in zip(self.coordinates.tolist(), self.depths, strict=True):
            for sign, depths in zip((1, -1), sides, strict=True):
                beyond = np.minimum(beyond, ranks[np.searchsorted(depths, sign * points[:, coordinate], "right")])
        return 1 / beyond
