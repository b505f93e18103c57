"""The value step and the policy step: two linear systems on fixed bases.

The notation is that of model.py. P (rows, φ) holds each state's φ, and P' its next state's. Z (rows, codes · ψ) holds
each row's action residual times ψ. The value step solves Pᵀδ = ridge · w, and the policy step Zᵀδ = ridge · θ.
Noisy rows count for less in both.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from spdstream.learners.features.bases import Basis
from spdstream.learners.features.model import spread_of
from spdstream.learners.features.ridge import Ridge, group_scales
from spdstream.learners.features.rows import Design, chunked, chunks, crossed

_LEAST_NOISE = 1e-6  # of rewards whose spread is 1


class ValueStep:
    """Least-squares TD. `values` is P, and `flow` is Pᵀ(P − γP')."""

    def __init__(self, rows: Design, phi: Basis, error: np.ndarray, ridge_multiplier: float = 1.0) -> None:
        self._rows, self._ridge_multiplier = rows, ridge_multiplier
        self.values = chunked(phi, rows.point)
        self.phi = phi.centred(np.append(self.values[:, :-1].mean(axis=0, dtype=float), 0).astype(np.float32))
        self.values -= self.phi.centre
        self._weigh(rows.weight)
        squares = error**2
        excess = squares / squares.mean() - 1 if squares.mean() > _LEAST_NOISE else 0 * squares
        self.noise = self.ridge.fit(self.moments(excess), noise_variance(excess, rows.weight, rows))
        self.spread = spread_of(self.at(self.noise))
        self._weigh(rows.weight / self.spread)
        parts = ((self.values[part] * self.weight[part, None]).T @ self.drop(part) for part in chunks(len(rows)))
        self.flow = sum(parts, np.zeros(1))

    def drop(self, part: slice) -> np.ndarray:
        """Some rows of P − γP'."""
        if not self._rows.discount.any():
            return self.values[part]
        discount = self._rows.discount[part, None].astype(np.float32)
        return self.values[part] - discount * self.phi(self._rows.next_point[part])

    def solve(self, regret: np.ndarray, error: np.ndarray, passes: int = 1) -> np.ndarray:
        """w, as if each logged action's regret were paid back."""
        moments, noise = self.moments(self._rows.reward + regret), noise_variance(error, self.weight, self._rows)
        for _ in range(passes):
            self.penalties = np.append(np.full(len(moments) - 1, self._ridge_multiplier * self.ridge.penalty), 1e-6)
            self.system = lu_factor(self.flow + np.diag(self.penalties), check_finite=False)
            w = lu_solve(self.system, moments, check_finite=False)
            # The next penalty is the one that suits a plain regression of r + ρ + γ v(x') on φ, its mean aside.
            target = moments + (self.gram - self.flow) @ w
            self.ridge.fit(target - self.gram[-1] * target[-1] / self.gram[-1, -1], noise)
        return w

    def errors(self, w: np.ndarray, regret: np.ndarray) -> np.ndarray:
        rows = self._rows
        later = rows.discount * self.phi.all_times(rows.next_point, w) if rows.discount.any() else 0.0
        return rows.reward + regret + later - self.at(w)

    def at(self, weights: np.ndarray) -> np.ndarray:
        return self.values @ weights.astype(np.float32)

    def moments(self, target: np.ndarray) -> np.ndarray:
        return (self.values.T @ (self.weight * target).astype(np.float32)).astype(float)

    def regression(self, target: np.ndarray) -> np.ndarray:
        return self.ridge.solve(self.moments(target))

    def _weigh(self, weight: np.ndarray) -> None:
        self.weight, root = weight, np.sqrt(weight)[:, None]
        self.gram = _gram(len(weight), lambda part: self.values[part] * root[part])
        self.ridge = Ridge(self.gram)


class PolicyStep:
    """The R-learner: regresses δ on the action's residual, so that nothing foreseeable can pass for an effect.

    The evidence in `target` chooses whether ψ is `variance_scaled`, and the prior spread `scales` of each weight.
    """

    def __init__(self, rows: Design, psi: Basis, codes: np.ndarray, value: ValueStep, target: np.ndarray) -> None:
        self._action_residual, self.weight = rows.action_residual(codes), rows.weight / value.spread**2
        target = target - value.at(value.regression(target))
        noise, self.effects = noise_variance(target, self.weight, rows), chunked(psi, rows.point)
        factors = [np.ones(len(rows), np.float32), value.spread][: 1 + int(np.ptp(value.spread) > 0.05)]
        grams = [self._gram(factor) for factor in factors]
        ridges = [Ridge(gram) for gram in grams]
        for factor, ridge in zip(factors, ridges, strict=True):
            ridge.fit(self.moments(target * factor), noise)
        kind = int(np.argmax([ridge.evidence for ridge in ridges]))
        self.variance_scaled, self.gram = bool(kind), grams[kind]
        self.effects *= factors[kind][:, None]

        width, parts = codes.shape[1], psi.parts
        groupings = [np.tile(parts, width), np.repeat(np.arange(width), len(parts))]
        self.scales = group_scales(self.gram, self.moments(target), noise, ridges[kind].penalty, groupings)
        self.ridge = Ridge(self.gram * self.scales * self.scales[:, None])
        couplings = (self.instruments(part).T @ value.drop(part) for part in chunks(len(rows)))
        self.coupling = sum(couplings, np.zeros(1))

    def instruments(self, part: slice) -> np.ndarray:
        """Some rows of Z, weighted."""
        return crossed(self._action_residual[part] * self.weight[part, None], self.effects[part])

    def moments(self, target: np.ndarray) -> np.ndarray:
        weighted = self._action_residual * (self.weight * target).astype(np.float32)[:, None]
        return (weighted.T @ self.effects).ravel().astype(float)

    def at(self, theta: np.ndarray) -> np.ndarray:
        """Z θ, unweighted, for a flat θ."""
        by_code = self.effects @ theta.reshape(self._action_residual.shape[1], -1).T.astype(np.float32)
        return np.einsum("nk,nk->n", self._action_residual, by_code)

    def column_moments(self, targets: np.ndarray) -> np.ndarray:
        """`moments` of each column."""
        return sum((self.instruments(part).T @ targets[part] for part in chunks(len(targets))), np.zeros(1))

    def fit(self, reward: np.ndarray, w: np.ndarray, noise: float, prior: np.ndarray) -> np.ndarray:
        """θ (codes, ψ), shrunk towards the flat `prior`."""
        moments = self.scales * (self.moments(reward) - self.coupling @ w - self.gram @ prior)
        return (prior + self.scales * self.ridge.fit(moments, noise)).reshape(self._action_residual.shape[1], -1)

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """(gram + ridge)⁻¹ times each column."""
        return self.scales[:, None] * self.ridge.solve(self.scales[:, None] * moments)

    def _gram(self, factor: np.ndarray) -> np.ndarray:
        weighted = self._action_residual * (factor * np.sqrt(self.weight))[:, None]
        return _gram(len(factor), lambda part: crossed(weighted[part], self.effects[part]))


def noise_variance(error: np.ndarray, weight: np.ndarray, rows: Design) -> float:
    """Of weighted moments, per unit of their gram."""
    return max(float((weight * rows.weight) @ error**2 / rows.weight.sum()), _LEAST_NOISE)


def _gram(rows: int, matrix: Callable[[slice], np.ndarray]) -> np.ndarray:
    parts = (matrix(part) for part in chunks(rows))
    return sum((part.T @ part for part in parts), np.zeros(1))
