"""A simulator made of the log's own rows: a state goes where a near row that took the same action went."""

import numpy as np

NEIGHBOURS = 3


class NearestRows:
    """`points` (rows, coordinates) are the logged states, where distances are Euclidean, each with its `action`."""

    def __init__(self, points: np.ndarray, action: np.ndarray) -> None:
        from scipy.spatial import KDTree  # slow to import, and a table's learner never needs it

        apart = jittered(points, np.random.default_rng(1))
        self.taken = {one: np.flatnonzero(action == one) for one in np.unique(action).tolist()}
        self._tree = KDTree(apart)
        self._trees = {one: KDTree(apart[rows]) for one, rows in self.taken.items()}

    def nearest(self, points: np.ndarray) -> np.ndarray:
        return self._tree.query(points)[1]

    def drawn(self, points: np.ndarray, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each point, one of the few nearest rows that took its action. If none ever did, the nearest of all."""
        rows, is_new = np.zeros(len(points), np.int64), ~np.isin(action, list(self.taken))
        rows[is_new] = self.nearest(points[is_new])
        for one in self.taken.keys() & set(action.tolist()):
            own, taken = np.flatnonzero(action == one), self.taken[one]
            near = self._trees[one].query(points[own], list(range(1, NEIGHBOURS + 1)))[1]
            rows[own] = taken[near[np.arange(len(own)), rng.integers(min(NEIGHBOURS, len(taken)), size=len(own))]]
        return rows


def jittered(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Or among equal states, the same few rows would always be the nearest."""
    return points + rng.uniform(-1e-3, 1e-3, points.shape)
