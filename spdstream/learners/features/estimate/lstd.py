"""The value step and the policy step: two linear systems on fixed bases.

The notation is that of model.py. P (rows, φ) holds each state's φ, and P' its next state's. Z (rows, codes · ψ) holds
each row's action residual times ψ. The value step solves Pᵀδ = ridge · w, and the policy step Zᵀδ = ridge · θ.
Noisy rows count for less in both.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from spdstream.learners.features.encode.bases import Basis
from spdstream.learners.features.encode.design import CHUNK, LONG_CHUNK, Design, chunked, crossed, summed
from spdstream.learners.features.estimate.model import spread_of
from spdstream.learners.features.nuisance.ridge import Ridge, group_penalties, group_scales

_LEAST_NOISE = 1e-6  # of rewards whose spread is 1
_ROWS_TO_CHOOSE = 25_000  # whether ψ is scaled


class ValueStep:
    """Least-squares TD. `values` is P, and `flow` is Pᵀ(P − γP'), which `both_steps` sets.

    Each row counts `emphasis` times. That may depend on its action, as δ has a mean of 0 under every action.
    """

    flow: np.ndarray

    def __init__(
        self,
        rows: Design,
        phi: Basis,
        error: np.ndarray,
        ridge_multiplier: float = 1.0,
        emphasis: np.ndarray | float = 1.0,
    ) -> None:
        self._rows, self._ridge_multiplier, self._emphasis = rows, ridge_multiplier, emphasis
        centre = phi(rows.point[:CHUNK]).mean(axis=0)
        self.phi = phi.centred(np.append(centre[:-1], np.float32(0)))
        self.values = chunked(self.phi, rows.point)
        self._weigh(rows.weight)
        squares = error**2
        excess = squares / squares.mean() - 1 if squares.mean() > _LEAST_NOISE else 0 * squares
        self.noise = self.ridge.fit(self.moments(excess), noise_variance(excess, rows.weight, rows))
        self.spread = spread_of(self.at(self.noise))
        self._weigh(emphasis * rows.weight / self.spread)

    def instruments(self, part: slice) -> np.ndarray:
        """Some rows of P, weighted."""
        return self.values[part] * self.weight[part, None]

    def drop(self, part: slice) -> np.ndarray:
        """Some rows of P − γP'.

        Whitening their moments instead would be less work, but in single precision it spoils the values of rare states.
        """
        if not self._rows.discount.any():
            return self.values[part]
        later = self.phi(self._rows.next_point[part])
        later *= self._rows.discount[part, None].astype(np.float32)
        return np.subtract(self.values[part], later, out=later)

    def set_priors(self, regret: np.ndarray, error: np.ndarray) -> None:
        """Chooses the `penalties` on w, and the one of `ridge`, which serves plain regressions on φ."""
        moments, noise = self.moments(self._rows.reward + regret), self.noise_variance(error)
        for _ in range(3):
            self._penalize(np.full(len(moments) - 1, self.ridge.penalty))
            # The next penalty is the one that suits a plain regression of r + ρ + γ v(x') on φ, its mean aside.
            target = moments + (self.gram - self.flow) @ lu_solve(self.system, moments, check_finite=False)
            self.ridge.fit(target - self.gram[-1] * target[-1] / self.gram[-1, -1], noise)
        if self._rows.discount.any():
            self._penalize(self._penalties_by_group(moments, noise))

    def solve(self, regret: np.ndarray) -> np.ndarray:
        """w, as if each logged action's regret were paid back."""
        return lu_solve(self.system, self.moments(self._rows.reward + regret), check_finite=False)

    def noise_variance(self, error: np.ndarray) -> float:
        return noise_variance(error, self.weight * self._emphasis, self._rows)

    def errors(self, w: np.ndarray, regret: np.ndarray) -> np.ndarray:
        rows = self._rows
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

    def projection(self, target: np.ndarray) -> np.ndarray:
        """Like `regression`, for a target without noise."""
        return np.linalg.solve(self.gram + 1e-2 * np.eye(len(self.gram)), self.moments(target))

    def _penalize(self, penalties: np.ndarray) -> None:
        self.penalties = np.append(self._ridge_multiplier * penalties, 1e-6)
        self.system = lu_factor(self.flow + np.diag(self.penalties), check_finite=False)

    def _penalties_by_group(self, moments: np.ndarray, noise: float) -> np.ndarray:
        """By the evidence in the equations themselves, moments = flow · w + noise, as in two-stage least squares.

        A regression on r + γ v(x') would find the last wiggles of v again in its target, and take them for signal.
        """
        whitening = self.ridge.whitening()
        flow = whitening @ self.flow
        rest, level = flow[:, :-1], flow[:, -1]
        rest = rest - np.outer(level, level @ rest / (level @ level))  # the constant is free
        return group_penalties(rest.T @ rest, rest.T @ (whitening @ moments), noise, self.phi.parts[:-1])

    def _weigh(self, weight: np.ndarray) -> None:
        self.weight, root = weight, np.sqrt(weight)[:, None]
        self.gram = _gram(len(weight), lambda part: self.values[part] * root[part])
        self.ridge = Ridge(self.gram)


class PolicyStep:
    """The R-learner: regresses δ on the action's residual, so that nothing foreseeable can pass for an effect.

    Unless it is given, the evidence in `target` chooses whether ψ is `variance_scaled`. `coupling` is Zᵀ(P − γP'),
    which `both_steps` sets.
    """

    coupling: np.ndarray

    def __init__(
        self,
        rows: Design,
        psi: Basis,
        codes: np.ndarray,
        value: ValueStep,
        target: np.ndarray,
        variance_scaled: bool | None = None,
    ) -> None:
        self._rows, self._parts = rows, psi.parts
        self._action_residual, self.weight = rows.action_residual(codes), rows.weight / value.spread**2
        self.effects = chunked(psi, rows.point)
        is_open = variance_scaled is None and np.ptp(value.spread) > 0.05
        self.variance_scaled, gram = self._scaling(value, target) if is_open else (bool(variance_scaled), None)
        if self.variance_scaled:
            self.effects *= value.spread[:, None]
        self.gram = self._gram(np.ones(len(rows), np.float32)) if gram is None or len(rows) > _ROWS_TO_CHOOSE else gram

    def set_priors(self, value: ValueStep, target: np.ndarray) -> None:
        """The prior spread `scales` of each weight, by the evidence in `target`."""
        target = target - value.at(value.regression(target))
        moments, noise, common = self.moments(target), noise_variance(target, self.weight, self._rows), Ridge(self.gram)
        common.fit(moments, noise)
        width = self._action_residual.shape[1]
        groupings = [np.tile(self._parts, width), np.repeat(np.arange(width), len(self._parts))]
        self.scales = group_scales(self.gram, moments, noise, common.penalty, groupings)
        self.ridge = Ridge(self.gram * self.scales * self.scales[:, None])

    def instruments(self, part: slice) -> np.ndarray:
        """Some rows of Z, weighted."""
        return crossed(self._action_residual[part] * self.weight[part, None], self.effects[part])

    def moments(self, target: np.ndarray) -> np.ndarray:
        weighted = self._action_residual * (self.weight * target).astype(np.float32)[:, None]
        return summed(lambda part: weighted[part].T @ self.effects[part], len(weighted), LONG_CHUNK).ravel()

    def at(self, theta: np.ndarray) -> np.ndarray:
        """Z θ, unweighted, for a flat θ."""
        weights = theta.reshape(self._action_residual.shape[1], -1).T.astype(np.float32)
        by_code = chunked(lambda effects: effects @ weights, self.effects, size=LONG_CHUNK)
        return np.einsum("nk,nk->n", self._action_residual, by_code)

    def column_moments(self, targets: np.ndarray) -> np.ndarray:
        """`moments` of each column."""
        weighted, targets = self._action_residual * self.weight[:, None], targets.astype(np.float32, copy=False)
        moments = summed(lambda part: crossed(weighted[part], targets[part]).T @ self.effects[part], len(targets))
        return moments.reshape(weighted.shape[1], targets.shape[1], -1).transpose(0, 2, 1).reshape(-1, targets.shape[1])

    def fit(self, reward: np.ndarray, w: np.ndarray, noise: float, prior: np.ndarray) -> np.ndarray:
        """θ (codes, ψ), shrunk towards the flat `prior`."""
        moments = self.scales * (self.moments(reward) - self.coupling @ w - self.gram @ prior)
        return (prior + self.scales * self.ridge.fit(moments, noise)).reshape(self._action_residual.shape[1], -1)

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """(gram + ridge)⁻¹ times each column."""
        return self.scales[:, None] * self.ridge.solve(self.scales[:, None] * moments)

    def _scaling(self, value: ValueStep, target: np.ndarray) -> tuple[bool, np.ndarray]:
        """Whether the first rows are likelier with a scaled ψ, and their gram under that choice."""
        target = target - value.at(value.regression(target))
        noise, first = noise_variance(target, self.weight, self._rows), np.arange(len(target)) < _ROWS_TO_CHOOSE
        grams, evidence = [], []
        for factor in (np.ones(len(target), np.float32), value.spread):
            grams.append(self._gram(factor[first]))
            (ridge := Ridge(grams[-1])).fit(self.moments(target * factor * first), noise)
            evidence.append(ridge.evidence)
        scaled = evidence[1] > evidence[0]
        return scaled, grams[scaled]

    def _gram(self, factor: np.ndarray) -> np.ndarray:
        """Of as many rows as `factor` has, each times that."""
        some = slice(len(factor))
        weighted, effects = (
            self._action_residual[some] * (factor * np.sqrt(self.weight[some]))[:, None],
            self.effects[some],
        )
        return _gram(len(factor), lambda part: crossed(weighted[part], effects[part]))


def both_steps(
    value: ValueStep, policy: PolicyStep, regret: np.ndarray, error: np.ndarray, explained: np.ndarray | float = 0.0
) -> np.ndarray:
    """Readies the two steps, in one pass over the next states, and returns δ on the new φ.

    `explained` is the part of the action's effect that θ need not fit.
    """

    def products(part: slice) -> np.ndarray:
        drop = value.drop(part)
        return np.vstack([value.instruments(part).T @ drop, policy.instruments(part).T @ drop])

    value.flow, policy.coupling = np.split(summed(products, len(error)), [len(value.gram)])
    value.set_priors(regret, error)
    error = value.errors(value.solve(regret), regret)
    policy.set_priors(value, error - regret - explained)
    return error


def noise_variance(error: np.ndarray, weight: np.ndarray, rows: Design) -> float:
    """Of weighted moments, per unit of their gram."""
    return max(float((weight * rows.weight) @ error**2 / rows.weight.sum()), _LEAST_NOISE)


def _gram(rows: int, matrix: Callable[[slice], np.ndarray]) -> np.ndarray:
    return summed(lambda part: (some := matrix(part)).T @ some, rows)
