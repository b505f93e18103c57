"""One round of a fit: on fixed bases, alternate the value step and the policy step until they agree.

The notation is that of model.py. P (rows, φ) holds each state's φ, and P' its next state's. Z (rows, codes · ψ) holds
each row's action residual times ψ. The value step solves Pᵀδ = ridge · w, and the policy step Zᵀδ = ridge · θ.
Together they are a damped policy iteration. Noisy rows count for less in both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from spdstream.learners.features.bases import Basis
from spdstream.learners.features.model import (
    LinearModel,
    Objective,
    Preconditioner,
    advantages,
    choose,
    repriced,
    spread_of,
    standard_errors,
)
from spdstream.learners.features.pessimism import Edges, pessimism
from spdstream.learners.features.ridge import Ridge, group_scales
from spdstream.learners.features.rows import Design, chunked, chunks, crossed

_STEPS = 10
_DRAWS = 24
_DAMPING = 0.1
_LEAST_NOISE = 1e-6  # of rewards whose spread is 1


class WarmStart(NamedTuple):
    """Where the last round left each row: ρ, δ, and the occupancy over the log's density."""

    regret: np.ndarray
    error: np.ndarray
    density_ratio: np.ndarray


class ValueStep:
    """Least-squares TD. `values` is P, and `flow` is Pᵀ(P − γP')."""

    def __init__(
        self, rows: Design, phi: Basis, gamma: float, error: np.ndarray, ridge_multiplier: float = 1.0
    ) -> None:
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

    def fit(self, reward: np.ndarray, w: np.ndarray, noise: float) -> np.ndarray:
        moments = self.scales * (self.moments(reward) - self.coupling @ w)
        return (self.scales * self.ridge.fit(moments, noise)).reshape(self._action_residual.shape[1], -1)

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """(gram + ridge)⁻¹ times each column."""
        return self.scales[:, None] * self.ridge.solve(self.scales[:, None] * moments)

    def _gram(self, factor: np.ndarray) -> np.ndarray:
        weighted = self._action_residual * (factor * np.sqrt(self.weight))[:, None]
        return _gram(len(factor), lambda part: crossed(weighted[part], self.effects[part]))


def run_round(
    rows: Design,
    bases: tuple[Basis, Basis],
    codes: np.ndarray,
    edges: Edges,
    objective: Objective,
    last: WarmStart,
    ridge_multiplier: float,
) -> tuple[LinearModel, Objective, WarmStart]:
    """`ridge_multiplier` multiplies the value's penalty."""
    (phi, psi), (regret, error, density_ratio) = bases, last
    value = ValueStep(rows, phi, objective.gamma, error, ridge_multiplier)
    error = value.errors(value.solve(regret, error, passes=3), regret)
    policy_step = PolicyStep(rows, psi, codes, value, error - regret)
    gain = value.at(value.regression(regret))  # the policy's advantage over b
    occupancy = value.regression(density_ratio)
    thinness = edges.thinness(rows.point)
    pace, last_change = 0.35, np.inf
    for step in range(_STEPS):
        # 1. The value, then the advantages and their errors.
        w = value.solve(regret, error)
        theta = policy_step.fit(rows.reward + gain, w, noise_variance(error, policy_step.weight, rows))
        if step in (0, _STEPS // 2):
            draws = _posterior_draws(value, policy_step, error, rows, codes.shape[1])
            plain = chunked(lambda s, b, d=draws: standard_errors(s, codes, d, b), policy_step.effects, rows.propensity)
        advantage = advantages(policy_step.effects, codes, theta, rows.propensity)
        pessimistic_error = plain * pessimism(density_ratio, thinness)
        # 2. The policy, and where it goes.
        objective = repriced(advantage, pessimistic_error, rows, density_ratio, objective)
        policy, best = choose(advantage, pessimistic_error, rows.propensity, rows.supported, objective)
        code_change = policy @ codes - codes[rows.action]
        occupancy += 0.25 * (_occupancy(value, policy_step, code_change, density_ratio, rows) - occupancy)
        density_ratio = value.at(occupancy)
        # 3. Move towards the new regrets, more slowly if the last move raised their residual.
        move = best - rows.taken(advantage) - regret
        change = float(np.abs(move).mean())
        if change > 1.2 * last_change:
            pace /= 2
        last_change = change
        regret = regret + pace * move
        gain = gain + pace * (best - gain)
        if step == 0:
            error = value.errors(w, regret)
    w, unset = value.solve(regret, error), np.zeros(0)
    # Where few rows lie, the sample's flow may even have the wrong sign, so later steps are damped.
    flow = Preconditioner(value.flow + _DAMPING * value.gram, value.penalties, unset)
    gram = Preconditioner(policy_step.gram, policy_step.ridge.penalty / policy_step.scales**2, unset)
    model = LinearModel(
        value.phi, psi, codes, w, theta, draws, value.noise, occupancy, edges, policy_step.variance_scaled, flow, gram
    )
    return model, objective, WarmStart(regret, value.errors(w, regret), density_ratio)


def _posterior_draws(value: ValueStep, policy: PolicyStep, error: np.ndarray, rows: Design, width: int) -> np.ndarray:
    """Errors of θ, the value's own error included."""
    rng = np.random.default_rng(1)
    of_value = value.ridge.moment_draws(noise_variance(error, value.weight, rows), _DRAWS, rng)
    if rows.discount.any():
        # The constant has no prior. Its share of the common penalty would swamp an action that changes the discount.
        of_value[-1] *= np.sqrt(value.gram[-1, -1] / (value.gram[-1, -1] + value.ridge.penalty))
    own = policy.ridge.moment_draws(noise_variance(error, policy.weight, rows), _DRAWS, rng) / policy.scales[:, None]
    draws = policy.solve(own + policy.coupling @ lu_solve(value.system, of_value, check_finite=False))
    return np.ascontiguousarray(draws.reshape(width, -1, _DRAWS).transpose(1, 0, 2), np.float32)


def _occupancy(
    value: ValueStep, policy: PolicyStep, code_change: np.ndarray, density_ratio: np.ndarray, rows: Design
) -> np.ndarray:
    """One step on the adjoint of the two steps' equations. `code_change` is π's mean code less the logged action's."""
    turned = (code_change * (value.weight * density_ratio.clip(0))[:, None]).T @ policy.effects
    pushed = policy.coupling.T @ policy.solve(turned.reshape(-1, 1))[:, 0]
    starts = value.moments(np.ones(len(rows))) * (1 - rows.discount.mean())
    occupancy = lu_solve(value.system, starts - pushed, trans=1, check_finite=False)
    return occupancy / np.average(value.at(occupancy).clip(1e-9), weights=rows.weight)


def noise_variance(error: np.ndarray, weight: np.ndarray, rows: Design) -> float:
    """Of weighted moments, per unit of their gram."""
    return max(float((weight * rows.weight) @ error**2 / rows.weight.sum()), _LEAST_NOISE)


def _gram(rows: int, matrix: Callable[[slice], np.ndarray]) -> np.ndarray:
    parts = (matrix(part) for part in chunks(rows))
    return sum((part.T @ part for part in parts), np.zeros(1))
