"""The functions of a state that values and advantages are weighted sums of."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from spdstream.learners.features.encode.chunks import chunked
from spdstream.learners.features.encode.matern import matern, matern_of_squares
from spdstream.learners.features.encode.metric import Metric

_CACHED_ROWS = 128
_CANDIDATES = 6000


@dataclass(frozen=True)
class Basis:
    """The Matérn-3/2 kernel (1 + r) exp(−r) at the inducing points `centres`, then a linear part, then a constant.

    The kernel's values are whitened, so that a ridge on their weights is a Gaussian process's prior: Nyström features.

    stretch   (coordinates, directions)   maps a state to where distances are Euclidean
    centres   (inducing points, directions)
    whiten    (inducing points, features)
    linear    (coordinates, slopes)
    centre    (functions,)                is taken off each function
    kernels   (kernels, 3)                in a sum of kernels: each one's directions, inducing points and features
    """

    stretch: np.ndarray
    centres: np.ndarray
    whiten: np.ndarray
    linear: np.ndarray
    centre: np.ndarray
    kernels: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        metric: Metric,
        inducing_points: int,
        slopes: int,
        length_scale: float,
        rng: np.random.Generator,
    ) -> "Basis":
        """`length_scale` is in spreads of the points."""
        values, vectors = np.linalg.eigh(metric.matrix)
        kept = values > 1e-5 * values.max()
        stretch = vectors[:, kept] * np.sqrt(values[kept])
        some = points[rng.permutation(len(points))[:_CANDIDATES]]
        spread = np.sqrt((some @ stretch).var(axis=0).sum())
        stretch = (stretch * np.sqrt(3) / (length_scale * spread or 1)).astype(np.float32)
        centres = _spread_out(some @ stretch, inducing_points, rng)
        values, vectors = np.linalg.eigh(matern(_distances(centres.astype(float))))
        kept = values > 1e-7 * values.max()
        steepest = np.argsort(-metric.slopes, kind="stable")[: min(slopes, np.count_nonzero(metric.slopes > 0.03))]
        linear = np.diag(metric.slopes)[:, steepest]
        whiten = vectors[:, kept] / np.sqrt(values[kept])
        arrays = stretch, centres, whiten, 0.3 * linear, np.zeros(whiten.shape[1] + len(steepest) + 1)
        return cls(*map(_as_stored, arrays))

    def plus(self, other: "Basis") -> "Basis":
        """The sum of two kernels, each with its own metric, so that each can have a prior of its own."""
        stretch = np.hstack([self.stretch, other.stretch])
        centres, whiten = block_diag(self.centres, other.centres), block_diag(self.whiten, other.whiten)
        arrays = stretch, centres, whiten, self.linear, np.zeros(len(self.centre) + other.whiten.shape[1])
        return replace(Basis(*map(_as_stored, arrays)), kernels=np.vstack([self._sizes, other._sizes]))

    def centred(self, centre: np.ndarray) -> "Basis":
        return replace(self, centre=centre)

    @property
    def parts(self) -> np.ndarray:
        """Each function's group: one for each kernel, then one for the slopes and one for the constant."""
        sizes = [*self._sizes[:, 2], self.linear.shape[1], 1]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def relevance_groups(self) -> np.ndarray:
        """Like `parts`, but the kernels share a group, and each slope has one of its own."""
        return np.append(np.zeros(self.whiten.shape[1], int), 1 + np.arange(self.linear.shape[1] + 1))

    @property
    def first_stretch(self) -> np.ndarray:
        return self.stretch[:, : self._sizes[0, 0]]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.whitened(self.unwhitened(points))

    def unwhitened(self, points: np.ndarray) -> np.ndarray:
        """The kernel's values, the coordinates and a constant. Whitening is dear, and a step or a view needs none."""
        left, right = self._left_factor(points @ self.stretch), self._right_factor
        rows = np.empty((len(points), right.shape[1]), np.float32)
        for start in range(0, len(points), _CACHED_ROWS):
            block = np.matmul(left[start : start + _CACHED_ROWS], right, out=rows[start : start + _CACHED_ROWS])
            matern_of_squares(block.reshape(-1))
        rows[:, len(self.centres) : -1], rows[:, -1] = points, 1
        return rows

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """The functions, from `unwhitened` rows or from weighted sums of them."""
        functions, inducing, split = np.empty((len(rows), len(self.centre)), rows.dtype), 0, 0
        for _, points, features in self._sizes.tolist():  # `whiten` has a block for each kernel
            own, whitened = slice(inducing, inducing + points), slice(split, split + features)
            np.matmul(rows[:, own], self.whiten[own, whitened], out=functions[:, whitened])
            inducing, split = own.stop, whitened.stop
        constant = rows[:, -1:]
        functions[:, split:-1], functions[:, -1:] = rows[:, inducing:-1] @ self.linear, constant
        if self.centre.any():
            functions -= self.centre if (constant == 1).all() else constant * self.centre
        return functions

    def folded(self, weights: np.ndarray) -> np.ndarray:
        """The weights that give the same on `unwhitened` rows. The first axis is the functions'."""
        flat, split = weights.reshape(len(weights), -1).astype(np.float32), self.whiten.shape[1]
        parts = [self.whiten @ flat[:split], self.linear @ flat[split:-1], flat[-1:] - self.centre @ flat]
        return np.vstack(parts).reshape(-1, *weights.shape[1:])

    def all_times(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`self(points) @ weights`."""
        folded = self.folded(weights)
        return chunked(lambda some: self.unwhitened(some) @ folded, points)

    def gradients(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of `self(points) @ weights`, by row and coordinate."""
        split, stretched = self.whiten.shape[1], points @ self.stretch
        squares = self._left_factor(stretched) @ self._right_factor[:, : len(self.centres)]
        pull = -np.exp(-np.sqrt(np.abs(squares))) * (self.whiten @ weights[:split]).astype(np.float32)
        directions, centres = self._members
        along = (pull @ centres @ directions.T) * stretched - pull @ self.centres
        return along @ self.stretch.T + self.linear @ weights[split:-1]

    @property
    def _sizes(self) -> np.ndarray:
        return np.array([[self.stretch.shape[1], *self.whiten.shape]]) if self.kernels is None else self.kernels

    @cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """Which kernel each belongs to, as (directions, kernels) and (inducing points, kernels)."""
        kernels = np.eye(len(self._sizes), dtype=np.float32)
        return kernels.repeat(self._sizes[:, 0], axis=0), kernels.repeat(self._sizes[:, 1], axis=0)

    def _left_factor(self, stretched: np.ndarray) -> np.ndarray:
        """Its product with `_right_factor` is the squared distances, each in its own kernel's directions."""
        return np.column_stack([stretched, stretched**2 @ self._members[0], np.ones(len(stretched), stretched.dtype)])

    @cached_property
    def _right_factor(self) -> np.ndarray:
        factor = np.vstack([-2 * self.centres.T, self._members[1].T, (self.centres**2).sum(axis=1)])
        return np.ascontiguousarray(np.pad(factor, ((0, 0), (0, len(self.linear) + 1))))


def gradient_outer(basis: Basis, points: np.ndarray, weights: Iterable[np.ndarray]) -> np.ndarray:
    """The mean of g gᵀ, (coordinates, coordinates), summed over the functions that each of `weights` gives."""
    gradients = (basis.gradients(points[:3000], one) for one in weights)
    return sum((g.T.astype(float) @ g / len(g) for g in gradients), np.zeros(1))


def _as_stored(array: np.ndarray) -> np.ndarray:
    """A stored basis comes back in this order, and the order in memory changes the rounding."""
    return np.ascontiguousarray(array, np.float32)


def _distances(centres: np.ndarray) -> np.ndarray:
    """Between each two."""
    squares = (centres**2).sum(axis=1)
    return np.sqrt(np.abs(squares[:, None] + squares - 2 * centres @ centres.T))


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
