"""The value step: least-squares temporal differences (Bradtke and Barto, 1996) on a fixed basis.

The notation is that of model.py. P (rows, φ) holds each state's φ, and P' its next state's. The step solves
Pᵀδ = ridge · w, in which noisy rows count for less.
"""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.bases import Basis
from spdstream.learners.features.encode.chunks import CHUNK, LONG_CHUNK, chunked, gram_of, summed
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.nuisance.ard import ard, towards
from spdstream.learners.features.nuisance.ridge import Ridge

_LEAST_NOISE = 1e-6  # of rewards whose spread is 1


class ValueFeatures:
    """P, as `values`, with each row's `weight`, and plain regressions on it.

    `noise` are the weights of a regression of δ², which gives each row's `spread`.
    """

    def __init__(
        self, rows: Design, phi: Basis, error: np.ndarray, config: FitConfig, emphasis: np.ndarray | float = 1.0
    ) -> None:
        self.rows, self._emphasis = rows, emphasis
        centre = phi(rows.point[:CHUNK]).mean(axis=0)
        self.phi = phi.centred(np.append(centre[:-1], np.float32(0)))
        self.values = chunked(self.phi, rows.point)
        self.noise = self._variance_weights(error[: config.spread_rows])
        self.spread = spread_of(self.at(self.noise))
        self.weight = emphasis * rows.weight / self.spread
        self.gram = self._gram(self.weight)
        self.ridge = Ridge(self.gram)

    def instruments(self, part: slice) -> np.ndarray:
        """Some rows of P, weighted."""
        return self.values[part] * self.weight[part, None]

    def drop(self, part: slice) -> np.ndarray:
        """Some rows of P − γP'.

        Whitening their moments instead would be less work, but in single precision it spoils the values of rare states.
        """
        if not self.rows.discount.any():
            return self.values[part]
        later = self.phi(self.rows.next_point[part])
        later *= self.rows.discount[part, None].astype(np.float32)
        return np.subtract(self.values[part], later, out=later)

    def noise_variance(self, error: np.ndarray) -> float:
        return noise_variance(error, self.weight * self._emphasis, self.rows)

    def errors(self, w: np.ndarray, regret: np.ndarray) -> np.ndarray:
        rows = self.rows
        later = rows.discount * self.phi.all_times(rows.next_point, w) if rows.discount.any() else 0.0
        return rows.reward + regret + later - self.at(w)

    def at(self, weights: np.ndarray) -> np.ndarray:
        weights = weights.astype(np.float32)
        return chunked(lambda values: values @ weights, self.values, size=LONG_CHUNK)

    def moments(self, target: np.ndarray) -> np.ndarray:
        weighted = (self.weight * target).astype(np.float32)
        return summed(lambda part: weighted[part] @ self.values[part], len(weighted), LONG_CHUNK)

    def regression(self, target: np.ndarray) -> np.ndarray:
        return self.ridge.solve(self.moments(target))

    def residual(self, target: np.ndarray) -> np.ndarray:
        """The ridge would leave some of the mean in, which passes for the effect of an action that is hardly taken."""
        target = target - np.average(target, weights=self.weight)
        return target - self.at(self.regression(target))

    def projection(self, target: np.ndarray) -> np.ndarray:
        """Like `regression`, for a target without noise."""
        return np.linalg.solve(self.gram + 1e-2 * np.eye(len(self.gram)), self.moments(target))

    def _variance_weights(self, error: np.ndarray) -> np.ndarray:
        """From the first rows, as many as `error` has."""
        rows, squares = self.rows[: len(error)], error**2
        excess = squares / squares.mean() - 1 if squares.mean() > _LEAST_NOISE else 0 * squares
        moments = (rows.weight * excess).astype(np.float32) @ self.values[: len(error)]
        return Ridge(self._gram(rows.weight)).fit(moments, noise_variance(excess, rows.weight, rows))

    def _gram(self, weight: np.ndarray) -> np.ndarray:
        """Of the first rows, as many as `weight` has."""
        values, root = self.values[: len(weight)], np.sqrt(weight)[:, None]
        return gram_of(lambda part: values[part] * root[part], len(weight))


class Lstd:
    """`flow` is Pᵀ(P − γP'). It chooses the `penalties` on w, and the one that the features' plain regressions use."""

    def __init__(
        self,
        features: ValueFeatures,
        flow: np.ndarray,
        regret: np.ndarray,
        error: np.ndarray,
        config: FitConfig,
        ridge_multiplier: float = 1.0,
    ) -> None:
        self.features, self.flow, self._ridge_multiplier = features, flow, ridge_multiplier
        gram, ridge = features.gram, features.ridge
        moments, noise = features.moments(features.rows.reward + regret), features.noise_variance(error)
        for _ in range(3):
            self._penalize(np.full(len(moments) - 1, ridge.penalty))
            # The next penalty is the one that suits a plain regression of r + ρ + γ v(x') on φ, its mean aside.
            target = moments + (gram - flow) @ self.solve(moments)
            ridge.fit(target - gram[-1] * target[-1] / gram[-1, -1], noise)
        if features.rows.discount.any():
            self._penalize(self._penalties_by_group(moments, noise, config))

    def fit(self, regret: np.ndarray) -> np.ndarray:
        """w, as if each logged action's regret were paid back."""
        return self.solve(self.features.moments(self.features.rows.reward + regret))

    def solve(self, moments: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return lu_solve(self._system, moments, trans=int(adjoint), check_finite=False)

    def _penalize(self, penalties: np.ndarray) -> None:
        self.penalties = np.append(self._ridge_multiplier * penalties, 1e-6)
        self._system = lu_factor(self.flow + np.diag(self.penalties), check_finite=False)

    def _penalties_by_group(self, moments: np.ndarray, noise: float, config: FitConfig) -> np.ndarray:
        """By the evidence in the equations themselves, moments = flow · w + noise, as in two-stage least squares.

        A regression on r + γ v(x') would find the last wiggles of v again in its target, and take them for signal.
        """
        whitening, groups = self.features.ridge.whitening(), self.features.phi.parts[:-1]
        flow = whitening @ self.flow
        rest, level = flow[:, :-1], flow[:, -1]
        rest = rest - np.outer(level, level @ rest / (level @ level))  # the constant is free
        gram, moments = rest.T @ rest, rest.T @ (whitening @ moments)
        (common := Ridge(gram)).fit(moments, noise)
        usual = noise / common.penalty
        variances, update = np.full(groups.max() + 1, usual), towards(usual, config.value_prior_count)
        return noise / ard(gram / noise, moments / noise, groups, variances, update, steps=6).updated[groups]


def spread_of(excess_variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(1 + excess_variance, 0) + 0.2).astype(np.float32)


def noise_variance(error: np.ndarray, weight: np.ndarray, rows: Design) -> float:
    """Of weighted moments, per unit of their gram."""
    return max(float((weight * rows.weight) @ error**2 / rows.weight.sum()), _LEAST_NOISE)
