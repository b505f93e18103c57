"""How near a state is to the edge of the log."""

from dataclasses import dataclass

import numpy as np

from spdstream.learners.features.config import FitConfig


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
    def of(cls, points: np.ndarray, coordinates: np.ndarray, moved: np.ndarray, config: FitConfig) -> "Edges":
        """Only a combination that holds a `moved` coordinate can be driven."""
        middle, some = max(len(points) // 2, 1), points[:, coordinates]
        ranks = np.unique(np.geomspace(min(10, middle), middle, 16).round().astype(np.int64))
        narrow = _narrow_directions(some[:20_000], np.isin(coordinates, moved), config)
        ordered = np.sort(np.hstack([some, some @ narrow]).T)
        return cls(coordinates, ranks, np.stack([ordered[:, ranks - 1], -ordered[:, -ranks]], axis=1), narrow)

    def inverse_tail_count(self, points: np.ndarray, config: FitConfig) -> np.ndarray:
        """One over the number of logged rows that lie as far out as each point. Narrow edges count as thinner."""
        beyond, ranks = np.full(len(points), np.inf), np.append(self.ranks, np.inf)
        some = points[:, self.coordinates]
        along = some if self.narrow is None else np.hstack([some, some @ self.narrow])
        for place, (column, sides) in enumerate(zip(along.T, self.depths, strict=True)):
            share = 1 if place < len(self.coordinates) else config.edge_rows / config.narrow_rows
            for sign, depths in zip((1, -1), sides, strict=True):
                beyond = np.minimum(beyond, share * ranks[np.searchsorted(depths, sign * column, "right")])
        return 1 / beyond


def _narrow_directions(points: np.ndarray, moved: np.ndarray, config: FitConfig) -> np.ndarray:
    """The principal components that vary far less than independent fields would, but do vary."""
    if not (config.narrow_edges and moved.any()):
        return np.zeros((len(moved), 0), np.float32)
    spread = points.std(axis=0) + 1e-6
    scaled = (points - points.mean(axis=0)).astype(float) / spread
    variances, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    kept = (variances > 1e-3) & (variances < config.narrow_share) & ((directions[moved] ** 2).sum(axis=0) > 0.05)
    return np.ascontiguousarray(directions[:, kept][:, : config.most_narrow] / spread[:, None], np.float32)
