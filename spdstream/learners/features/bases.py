"""The functions of a state that values and advantages are weighted sums of, and the codes of actions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spdstream.data.labels import Label, label_number
from spdstream.learners.features.matern import matern, matern_of_squares
from spdstream.learners.features.rows import chunked

_CACHED_ROWS = 128
_CANDIDATES = 6000
_MOST_COORDINATES = 40
_SMOOTHEST = 12  # contrasts, of actions that are quantities


@dataclass(frozen=True)
class Metric:
    """A Mahalanobis `matrix` (coordinates, coordinates), and the prior spread of each coordinate's linear trend."""

    matrix: np.ndarray
    slopes: np.ndarray

    @classmethod
    def even(cls, coordinates: int) -> "Metric":
        return cls(np.eye(coordinates), np.ones(coordinates))

    @classmethod
    def from_gradients(cls, outer: np.ndarray, kept: np.ndarray | None = None) -> "Metric":
        """From the expected gradient outer product, the mean of g gᵀ. Directions along which a fit is flat fade out.

        The `kept` coordinates count at least half as much as the strongest.
        """
        if kept is not None:
            outer = outer.copy()
            outer[kept, kept] = np.maximum(outer.diagonal()[kept], outer.diagonal().max() / 2)
        if not outer.trace() > 0:
            return cls.even(len(outer))
        share = outer.diagonal() / outer.diagonal().max()
        share[np.argsort(-share)[_MOST_COORDINATES:]] = 0
        fade = np.sqrt(share / (share + 0.05))
        outer = outer * fade * fade[:, None]
        values, vectors = np.linalg.eigh((outer + np.diag(outer.diagonal())) / 2)
        matrix = (vectors * np.maximum(values / values.max(), 0) ** 0.5) @ vectors.T
        return cls(matrix / matrix.trace(), share**0.25)


@dataclass(frozen=True)
class Basis:
    """Matérn-3/2 bumps (1 + r) exp(−r) around `centres`, then a linear part, then a constant.

    The bumps are whitened, so that a ridge on their weights is a Gaussian process's prior: Nyström features.

    stretch   (coordinates, directions)   maps a point to where distances are Euclidean
    centres   (bumps, directions)
    whiten    (bumps, whitened bumps)
    linear    (coordinates, slopes)
    centre    (functions,)                is taken off each function
    """

    stretch: np.ndarray
    centres: np.ndarray
    whiten: np.ndarray
    linear: np.ndarray
    centre: np.ndarray

    @classmethod
    def of(
        cls, points: np.ndarray, metric: Metric, bumps: int, slopes: int, reach: float, rng: np.random.Generator
    ) -> "Basis":
        """`reach` is a bump's width, in spreads of the points."""
        values, vectors = np.linalg.eigh(metric.matrix)
        kept = values > 1e-5 * values.max()
        stretch = vectors[:, kept] * np.sqrt(values[kept])
        some = points[rng.permutation(len(points))[:_CANDIDATES]]
        stretch = (stretch * np.sqrt(3) / (reach * np.sqrt((some @ stretch).var(axis=0).sum()) or 1)).astype(np.float32)
        centres = _spread_out(some @ stretch, bumps, rng)
        values, vectors = np.linalg.eigh(matern(_distances(centres.astype(float), centres.astype(float))))
        kept = values > 1e-7 * values.max()
        steepest = np.argsort(-metric.slopes, kind="stable")[: min(slopes, np.count_nonzero(metric.slopes > 0.03))]
        linear = np.diag(metric.slopes)[:, steepest]
        whiten = (vectors[:, kept] / np.sqrt(values[kept])).astype(np.float32)
        return cls(
            stretch,
            centres,
            whiten,
            0.3 * linear.astype(np.float32),
            np.zeros(whiten.shape[1] + len(steepest) + 1, np.float32),
        )

    def centred(self, centre: np.ndarray) -> "Basis":
        return replace(self, centre=centre)

    @property
    def parts(self) -> np.ndarray:
        """For each function: 0 for a bump, 1 for a slope and 2 for the constant."""
        return np.repeat([0, 1, 2], [self.whiten.shape[1], self.linear.shape[1], 1])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        functions, split = np.empty((len(points), len(self.centre)), np.float32), self.whiten.shape[1]
        np.matmul(self.bumps(points), self.whiten, out=functions[:, :split])
        functions[:, split:-1], functions[:, -1] = points @ self.linear, 1
        functions -= self.centre
        return functions

    def moments(self, points: np.ndarray, target: np.ndarray, bumps: np.ndarray) -> np.ndarray:
        """`self(points).T @ target`, without whitening each row."""
        target = target.astype(np.float32)
        total = target.sum()
        return (
            np.concatenate([target @ bumps @ self.whiten, target @ points @ self.linear, [total]]) - total * self.centre
        )

    def bumps(self, points: np.ndarray) -> np.ndarray:
        left, right = _factors(points @ self.stretch, self.centres)
        bumps = np.empty((len(points), len(self.centres)), np.float32)
        for start in range(0, len(points), _CACHED_ROWS):
            block = np.matmul(left[start : start + _CACHED_ROWS], right, out=bumps[start : start + _CACHED_ROWS])
            matern_of_squares(block.reshape(-1))
        return bumps

    def times(self, points: np.ndarray, weights: np.ndarray, bumps: np.ndarray) -> np.ndarray:
        """`self(points) @ weights`, without whitening each row."""
        of_bumps, of_point, constant = self._unwhitened(weights)
        return bumps @ of_bumps + points @ of_point + constant

    def all_times(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        of_bumps, of_point, constant = self._unwhitened(weights)
        return chunked(lambda some: self.bumps(some) @ of_bumps + some @ of_point + constant, points)

    def _unwhitened(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        split, weights = self.whiten.shape[1], weights.astype(np.float32)
        return self.whiten @ weights[:split], self.linear @ weights[split:-1], weights[-1] - self.centre @ weights

    def gradients(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of `self(points) @ weights`, by row and coordinate."""
        split, stretched = self.whiten.shape[1], points @ self.stretch
        pull = -np.exp(-_distances(stretched, self.centres)) * (self.whiten @ weights[:split]).astype(np.float32)
        along = pull.sum(axis=1)[:, None] * stretched - pull @ self.centres
        return along @ self.stretch.T + self.linear @ weights[split:-1]


def gradient_outer(basis: Basis, points: np.ndarray, weights: Iterable[np.ndarray]) -> np.ndarray:
    """The mean of g gᵀ, (coordinates, coordinates), summed over the functions that each of `weights` gives."""
    gradients = (basis.gradients(points[:3000], one) for one in weights)
    return sum((g.T.astype(float) @ g / len(g) for g in gradients), np.zeros(1))


def _factors(points: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two matrices whose product is the squared distances."""
    ones = np.ones((len(points), 1), points.dtype)
    left = np.hstack([points, (points * points).sum(axis=1, keepdims=True), ones])
    right = np.hstack(
        [-2 * centres, np.ones((len(centres), 1), points.dtype), (centres * centres).sum(axis=1, keepdims=True)]
    )
    return left, np.ascontiguousarray(right.T)


def _distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.matmul(*_factors(points, centres))))


def _spread_out(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Centres by k-means++ seeding: each is drawn in proportion to its squared distance from the others."""
    across = np.ascontiguousarray(points.T)
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < size:
        distance = np.minimum(distance, ((across - across[:, chosen[-1:]]) ** 2).sum(axis=0))
        running = distance.cumsum()
        if running[-1] < 1e-9:
            break
        chosen.append(int(np.searchsorted(running, rng.random() * running[-1])))
    return points[chosen]


def action_codes(actions: Sequence[Label]) -> np.ndarray:
    """A row for each action. Quantities that are near get near codes, so that a price of 30 informs 40.

    Columns are orthogonal contrasts, the smoothest first, each as long as its effect is expected to be large.
    """
    size, numbers = len(actions), np.array([label_number(action) for action in actions], float)
    likeness = np.eye(size)
    if ordered := size > 2 and np.isfinite(numbers).all() and np.ptp(numbers) > 0:
        ranks = np.argsort(np.argsort(numbers)) / (size - 1)
        places = (ranks + (numbers - numbers.min()) / np.ptp(numbers)) / 2
        likeness = matern(np.sqrt(3) * np.abs(places[:, None] - places) / 0.8) + 0.02 * likeness
    centring = np.eye(size) - 1 / size
    values, vectors = np.linalg.eigh(centring @ likeness @ centring)
    codes = (vectors[:, :0:-1] * np.sqrt(values[:0:-1] / (values.max() or 1))).astype(np.float32)
    return codes[:, :_SMOOTHEST] if ordered else codes
