"""The two players as weights on bases, and the stochastic step that moves both.

With x the state, a the action, b(a|x) the propensity, c the caution and γ the row's discount:

v(x)    = φ(x)·w                                      the value
τ(x,a)  = Σ_k (code(a) − E_b code)_k ψ(x)·θ_k         an action's advantage over the logged behaviour b
π(a|x)  ∝ b(a|x) exp((τ(x,a) − c·se(x,a)) / T)        the policy
ρ(x,a)  = Σ π (τ − c·se) − τ(x,a)                     what the logged action gave up
u(x)    = φ(x)·doubt                                  a penalty where rows are few, and v is a guess
δ       = r + ρ − u(x) + γ v(x') − v(x)               the error that both steps reduce

In π and in its mean score, τ is less its `overshoot` at the log's edges.
This is advantage learning with a lower confidence bound: τ is fitted as in the R-learner, and v by least-squares TD.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from spdstream.learners.discounting import Discounting
from spdstream.learners.features.encode.bases import Basis
from spdstream.learners.features.encode.design import Design, chunks
from spdstream.learners.features.estimate.lower_bound import Edges, overshoot, pessimism
from spdstream.learners.features.nuisance.hazard import ControlVariate, HazardModel
from spdstream.learners.features.nuisance.innovations import Innovations
from spdstream.runtime.threads import in_parallel

DRAWS = 24  # from each posterior
_NEAR_BEST, _LEAST_EMPHASIS = 0.5, 0.1  # the first is in standard deviations of δ
_ERROR_DECAY = 0.35  # slower than a square root, because the bases' bias does not shrink


class Objective(NamedTuple):
    """What a policy is judged by.

    charge   (actions,)           what the budgets' prices take off a reward
    excess   (budgets, actions)   cost less limit
    """

    gamma: float
    caution: float
    charge: np.ndarray
    excess: np.ndarray
    look_ahead: float | None = None

    @property
    def discounting(self) -> Discounting:
        return Discounting(self.gamma, self.look_ahead)


class View(NamedTuple):
    """A model's estimates for some states.

    value           (rows,)           v
    advantage       (rows, actions)   τ
    error           (rows, actions)   τ's standard error, times the pessimism
    spread          (rows,)           δ's standard deviation, relative to the usual
    density_ratio   (rows,)           the policy's occupancy over the log's density
    penalty         (rows,)           u
    overshoot       (rows, actions)   the part of τ that the policy does not count on
    """

    value: np.ndarray
    advantage: np.ndarray
    error: np.ndarray
    spread: np.ndarray
    density_ratio: np.ndarray
    penalty: np.ndarray
    overshoot: np.ndarray


@dataclass(frozen=True)
class Preconditioner:
    """The sample's matrix of moments and its ridge. `step` is (g · moments + ridge)⁻¹, for g near `growth`."""

    moments: np.ndarray
    ridge: np.ndarray
    step: np.ndarray
    growth: float = 0.0

    def at(self, growth: float) -> "Preconditioner":
        if 0.8 * growth <= self.growth <= 1.25 * growth:
            return self
        return replace(self, step=np.linalg.inv(growth * self.moments + np.diag(self.ridge)), growth=growth)

    def times(self, moments: np.ndarray, growth: float) -> np.ndarray:
        return self.step @ moments.ravel() * (self.growth / growth)


@dataclass(frozen=True)
class LinearModel:
    """The weights of v and τ, and what a stochastic step on them needs.

    codes       (actions, codes)
    w           (φ,)
    theta       (codes, ψ)
    draws       (ψ, codes, draws)   errors of θ, from the posterior
    noise       (φ,)                weights for δ's variance over its mean
    occupancy   (φ,)                weights for the density ratio, the dual variable
    doubt       (φ,)                weights for u, which older fits lack
    loss        (φ,)                weights for what an ending loses, where `endings` have a model

    If `variance_scaled`, ψ is multiplied by δ's spread, for effects that grow with what is at stake. `growth` is the
    evidence in the weights, over the evidence in the sample that `flow` and `gram` came from. With an
    `error_size`, the value's rows were weighted by `emphasis`. With a `usual_gain`, τ has an `overshoot`.
    """

    STORED_AS: ClassVar = {"variance_scaled": "staked"}

    phi: Basis
    psi: Basis
    codes: np.ndarray
    w: np.ndarray
    theta: np.ndarray
    draws: np.ndarray
    noise: np.ndarray
    occupancy: np.ndarray
    edges: Edges
    variance_scaled: bool
    flow: Preconditioner
    gram: Preconditioner
    growth: float = 1.0
    endings: HazardModel | None = None
    doubt: np.ndarray | None = None
    innovations: Innovations | None = None
    error_size: float | None = None
    usual_gain: float | None = None
    loss: np.ndarray | None = None

    def view(self, point: np.ndarray, propensity: np.ndarray) -> View:
        views = in_parallel(lambda part: self._view(point[part], propensity[part])[0], chunks(len(point)))
        return View(*map(np.concatenate, zip(*views, strict=True)))

    def errors(self, rows: Design, view: View, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
        """ρ and δ, each (rows,)."""
        best = choose(view.advantage - view.overshoot, view.error, rows.propensity, rows.supported, objective)[1]
        regret = best - rows.taken(view.advantage)
        later = rows.discount * self.phi.all_times(rows.next_point, self.w) if rows.discount.any() else 0.0
        return regret, rows.reward + regret - view.penalty + later - view.value

    def stepped(self, rows: Design, objective: Objective, growth: float) -> tuple["LinearModel", np.ndarray]:
        """The model after one step on a few rows, and their errors δ in spreads.

        w += (g · flow + ridge)⁻¹ Pᵀδ and θ += (g · gram + ridge)⁻¹ Zᵀδ, with P the rows' φ and Z their
        action residuals times ψ.
        """
        view, values, effects, stakes = self._view(rows.point, rows.propensity)
        plain_error = self.errors(rows, view, objective)[1] / view.spread
        noise = 0.0 if stakes is None else stakes.noise(rows)
        if self.innovations is not None:
            noise = noise + self.innovations.noise(rows).sum(axis=1)
        # The control variates learn nothing from steps, so they yield as those outgrow their sample.
        error = plain_error - min(2 / growth, 1) * noise / view.spread
        flow, gram = self.flow.at(growth), self.gram.at(growth)
        action_residual = rows.action_residual(self.codes) / view.spread[:, None]
        weighted = (error * rows.weight).astype(np.float32)
        emphasized = emphasis(view, rows, objective, self.error_size)
        w_move = flow.times(self.phi.whitened((emphasized * weighted)[None] @ values), growth)
        theta_moments = self.psi.whitened((action_residual * weighted[:, None]).T @ effects)
        theta_move = gram.times(theta_moments, growth).reshape(self.theta.shape)
        # Rows that crowd into a corner of the sample would overshoot.
        root = np.sqrt(view.spread)
        w_pace = _pace(error * root, values @ self.phi.folded(w_move) / root, emphasized * rows.weight)
        theta_change = np.einsum("nk,nk->n", action_residual, effects @ self.psi.folded(theta_move.T))
        w, theta = self.w + w_pace * w_move, self.theta + _pace(error, theta_change, rows.weight) * theta_move
        return replace(self, w=w, theta=theta, flow=flow, gram=gram, growth=growth), plain_error

    def effects(self, point: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """ψ, unwhitened."""
        effects = self.psi.unwhitened(point)
        return np.multiply(effects, spread[:, None], out=effects) if self.variance_scaled else effects

    def stakes(self, point: np.ndarray, values: np.ndarray) -> ControlVariate | None:
        """What the model of endings says, if there is one. `values` is φ, unwhitened."""
        if self.endings is None:
            return None
        if self.loss is not None:
            return ControlVariate(values @ self.phi.folded(self.loss), self.endings.mean(point))
        assert self.endings.loss is not None
        return ControlVariate(self.endings.phi.all_times(point, self.endings.loss), self.endings.mean(point))

    def posterior_errors(self, point: np.ndarray, propensity: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Errors of τ from the posterior, by row, action and draw."""
        draws = self._shrinkage * self.psi.folded(self.draws)
        return error_draws(self.effects(point, spread), self.codes, draws, propensity)

    @property
    def _shrinkage(self) -> np.float32:
        return np.float32(self.growth**-_ERROR_DECAY)

    def _view(
        self, point: np.ndarray, propensity: np.ndarray
    ) -> tuple[View, np.ndarray, np.ndarray, ControlVariate | None]:
        """Also φ and ψ, unwhitened, and what the model of endings says."""
        values, doubt = self.phi.unwhitened(point), 0 * self.w if self.doubt is None else self._shrinkage * self.doubt
        weights = self.phi.folded(np.column_stack([self.w, self.noise, self.occupancy, doubt]))
        value, variance, density_ratio, penalty = (values @ weights).T
        spread = spread_of(variance)
        effects, stakes = self.effects(point, spread), self.stakes(point, values)
        advantage = advantages(effects, self.codes, self.psi.folded(self.theta.T).T, propensity)
        if stakes is not None:
            advantage += centred(stakes.worth, propensity)
        error = self._shrinkage * standard_errors(effects, self.codes, self.psi.folded(self.draws), propensity)
        inverse_tail_count = self.edges.inverse_tail_count(point) / self.growth
        error *= pessimism(density_ratio, inverse_tail_count, self.endings is not None)
        unbelieved = (
            0 * advantage if self.usual_gain is None else overshoot(advantage, inverse_tail_count, self.usual_gain)
        )
        return View(value, advantage, error, spread, density_ratio, penalty, unbelieved), values, effects, stakes


def _pace(error: np.ndarray, change: np.ndarray, weight: np.ndarray) -> float:
    """The share of a step, up to all of it, that goes at most half way to its own rows' least squares."""
    return float(np.clip(0.5 * (weight * error) @ change / ((weight * change) @ change + 1e-30), 0, 1))


def emphasis(view: View, rows: Design, objective: Objective, error_size: float | None) -> np.ndarray:
    """How much each row counts in the value step, (rows,). `error_size` is δ's standard deviation, in spreads.

    A row whose action was far from the best needs a large correction ρ, and whatever τ has wrong comes with it. So it
    counts for less where that outweighs the noise.
    """
    if error_size is None:
        return np.ones(len(rows), np.float32)
    priced = view.advantage - objective.charge
    loss = (np.where(rows.supported, priced, -np.inf).max(axis=1, keepdims=True) - priced).clip(0)
    near = _NEAR_BEST * error_size * view.spread[:, None] + 1e-9
    by_action = 1 / (1 + (loss / near) ** 2) + _LEAST_EMPHASIS
    mean = np.einsum("na,na->n", by_action, rows.recorded_propensity)
    return (rows.taken(by_action) / mean).astype(np.float32)


def spread_of(excess_variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(1 + excess_variance, 0) + 0.2).astype(np.float32)


def advantages(effects: np.ndarray, codes: np.ndarray, theta: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """τ (rows, actions), from `effects` (rows, ψ)."""
    return centred(effects @ (codes @ theta).T.astype(np.float32), propensity)


def centred(by_action: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    return by_action - np.einsum("na,na->n", propensity, by_action)[:, None]


def error_draws(effects: np.ndarray, codes: np.ndarray, draws: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """Errors of τ (rows, actions, draws), from those of θ."""
    functions, width, size = draws.shape
    by_code = (effects @ draws.reshape(functions, -1)).reshape(len(effects), width, size)
    return (codes - (propensity @ codes)[:, None, :]) @ by_code


def standard_errors(effects: np.ndarray, codes: np.ndarray, draws: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    errors = error_draws(effects, codes, draws, propensity)
    return np.sqrt(np.einsum("nar,nar->na", errors, errors) / np.float32(errors.shape[2]))


def choose(
    advantage: np.ndarray, error: np.ndarray, propensity: np.ndarray, supported: np.ndarray, objective: Objective
) -> tuple[np.ndarray, np.ndarray]:
    """π (rows, actions), and its mean score (rows,)."""
    score = advantage - np.float32(objective.caution) * error - objective.charge.astype(np.float32)
    open_scores = np.where(supported, score, -np.inf)
    temperature = np.maximum(0.1 * error.mean(axis=1, keepdims=True), 1e-9)
    policy = propensity * np.exp((open_scores - open_scores.max(axis=1, keepdims=True)) / temperature)
    policy /= policy.sum(axis=1, keepdims=True)
    return policy, np.einsum("na,na->n", policy, score)


def repriced(
    advantage: np.ndarray, error: np.ndarray, rows: Design, density_ratio: np.ndarray, objective: Objective
) -> Objective:
    """The least prices at which the policy keeps each budget, in the states that it visits."""
    if not len(objective.excess):
        return objective
    some = slice(0, 5000)
    score = np.where(rows.supported[some], advantage[some] - objective.caution * error[some], -np.inf)
    visits, prices = rows.weight[some] * density_ratio[some].clip(1e-9), np.zeros(len(objective.excess))
    reach = 2 * float(np.abs(score[np.isfinite(score)]).max()) + 1e-9
    for budget in list(range(len(prices))) * min(len(prices), 3):
        low, high = 0.0, reach / (np.ptp(objective.excess[budget]) or np.inf)
        for _ in range(20):
            prices[budget] = (low + high) / 2
            over = visits @ objective.excess[budget][(score - prices @ objective.excess).argmax(axis=1)] > 0
            low, high = (prices[budget], high) if over else (low, prices[budget])
    return objective._replace(charge=prices @ objective.excess)
