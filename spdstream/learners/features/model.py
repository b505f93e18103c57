"""The two players as weights on bases, and the stochastic step that moves both.

v(x)    = φ(x)·w                                      the value
τ(x,a)  = Σ_k (code(a) − E_b code)_k ψ(x)·θ_k         an action's advantage over the logged behaviour b
π(a|x)  ∝ b(a|x) exp((τ(x,a) − c·se(x,a)) / T)        the policy
ρ(x,a)  = Σ π (τ − c·se) − τ(x,a)                     what the logged action gave up
δ       = r + ρ + γ v(x') − v(x)                      the error that both steps reduce
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spdstream.learners.discounting import Discounting
from spdstream.learners.features.bases import Basis
from spdstream.learners.features.rows import Design, chunks
from spdstream.learners.features.wariness import Edges, wariness

_ERROR_DECAY = 0.35  # slower than a square root, because the bases' bias does not shrink


class Objective(NamedTuple):
    """`charge` is what the budgets' prices take off each action's reward. `excess` is cost less limit, by budget."""

    gamma: float
    caution: float
    charge: np.ndarray
    excess: np.ndarray
    look_ahead: float | None = None

    @property
    def discounting(self) -> Discounting:
        return Discounting(self.gamma, self.look_ahead)


class View(NamedTuple):
    """A model's opinion of each row: v; τ and the wary se, by action; δ's relative spread; and the crowding."""

    value: np.ndarray
    advantage: np.ndarray
    error: np.ndarray
    spread: np.ndarray
    crowding: np.ndarray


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
    """`draws` are errors of θ from the posterior. `noise` and `occupancy` are weights on φ: for δ's variance over
    its mean, and for the dual variable λ over the log's density.

    If `staked`, ψ is multiplied by δ's spread, for effects that grow with what is at stake. `growth` is the
    evidence in the weights, over the evidence in the sample that `flow` and `gram` came from.
    """

    phi: Basis
    psi: Basis
    codes: np.ndarray
    w: np.ndarray
    theta: np.ndarray
    draws: np.ndarray
    noise: np.ndarray
    occupancy: np.ndarray
    edges: Edges
    staked: bool
    flow: Preconditioner
    gram: Preconditioner
    growth: float = 1.0

    def view(self, point: np.ndarray, logged: np.ndarray) -> View:
        views = [self._view(point[part], logged[part])[0] for part in chunks(len(point))]
        return View(*map(np.concatenate, zip(*views, strict=True)))

    def errors(self, rows: Design, view: View, aims: Objective) -> tuple[np.ndarray, np.ndarray]:
        """ρ and δ."""
        regret = choose(view.advantage, view.error, rows.logged, rows.supported, aims)[1] - rows.taken(view.advantage)
        later = rows.discount * self.phi.all_times(rows.next_point, self.w) if rows.discount.any() else 0.0
        return regret, rows.reward + regret + later - view.value

    def stepped(self, rows: Design, aims: Objective, growth: float) -> tuple["LinearModel", np.ndarray]:
        """The model after one step on a few rows, and their errors δ in spreads.

        w += (g · flow + ridge)⁻¹ Pᵀδ and θ += (g · gram + ridge)⁻¹ Zᵀδ, with P the rows' φ and Z their
        surprise times ψ.
        """
        view, bumps, effects = self._view(rows.point, rows.logged)
        error = self.errors(rows, view, aims)[1] / view.spread
        flow, gram = self.flow.at(growth), self.gram.at(growth)
        surprise = rows.surprise(self.codes) / view.spread[:, None]
        weighted = error * rows.weight
        w_move = flow.times(self.phi.moments(rows.point, weighted, bumps), growth)
        theta_move = gram.times((surprise * weighted.astype(np.float32)[:, None]).T @ effects, growth).reshape(
            self.theta.shape
        )
        # Rows that crowd into a corner of the sample would overshoot.
        root = np.sqrt(view.spread)
        w = self.w + w_move * _pace(error * root, self.phi.times(rows.point, w_move, bumps) / root, rows.weight)
        theta = self.theta + theta_move * _pace(
            error, np.einsum("nk,nk->n", surprise, effects @ theta_move.T.astype(np.float32)), rows.weight
        )
        return replace(self, w=w, theta=theta, flow=flow, gram=gram, growth=growth), error

    def effects(self, point: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return self.psi(point) * spread[:, None] if self.staked else self.psi(point)

    def shaken(self, point: np.ndarray, logged: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Errors of τ from the posterior, by row, action and draw."""
        return self._shrinkage * drawn_errors(self.effects(point, spread), self.codes, self.draws, logged)

    @property
    def _shrinkage(self) -> np.float32:
        return np.float32(self.growth**-_ERROR_DECAY)

    def _view(self, point: np.ndarray, logged: np.ndarray) -> tuple[View, np.ndarray, np.ndarray]:
        bumps = self.phi.bumps(point)
        value, variance, crowding = self.phi.times(
            point, np.column_stack([self.w, self.noise, self.occupancy]), bumps
        ).T
        spread = spread_of(variance)
        effects = self.effects(point, spread)
        advantage = advantages(effects, self.codes, self.theta, logged)
        error = self._shrinkage * standard_errors(effects, self.codes, self.draws, logged)
        error *= wariness(crowding, self.edges.thinness(point) / self.growth)
        return View(value, advantage, error, spread, crowding), bumps, effects


def _pace(error: np.ndarray, change: np.ndarray, weight: np.ndarray) -> float:
    """The share of a step, up to all of it, that goes at most half way to its own rows' least squares."""
    return float(np.clip(0.5 * (weight * error) @ change / ((weight * change) @ change + 1e-30), 0, 1))


def spread_of(excess_variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(1 + excess_variance, 0) + 0.2).astype(np.float32)


def advantages(effects: np.ndarray, codes: np.ndarray, theta: np.ndarray, logged: np.ndarray) -> np.ndarray:
    raw = effects @ (codes @ theta).T.astype(np.float32)
    return raw - np.einsum("na,na->n", logged, raw)[:, None]


def drawn_errors(effects: np.ndarray, codes: np.ndarray, draws: np.ndarray, logged: np.ndarray) -> np.ndarray:
    """`draws` is by function of ψ, code and draw."""
    functions, width, size = draws.shape
    by_code = (effects @ draws.reshape(functions, -1)).reshape(len(effects), width, size)
    return (codes - (logged @ codes)[:, None, :]) @ by_code


def standard_errors(effects: np.ndarray, codes: np.ndarray, draws: np.ndarray, logged: np.ndarray) -> np.ndarray:
    errors = drawn_errors(effects, codes, draws, logged)
    return np.sqrt(np.einsum("nar,nar->na", errors, errors) / np.float32(errors.shape[2]))


def choose(
    advantage: np.ndarray, error: np.ndarray, logged: np.ndarray, supported: np.ndarray, aims: Objective
) -> tuple[np.ndarray, np.ndarray]:
    """π, and its mean score."""
    score = advantage - np.float32(aims.caution) * error - aims.charge.astype(np.float32)
    open_scores = np.where(supported, score, -np.inf)
    temperature = np.maximum(0.1 * error.mean(axis=1, keepdims=True), 1e-9)
    policy = logged * np.exp((open_scores - open_scores.max(axis=1, keepdims=True)) / temperature)
    policy /= policy.sum(axis=1, keepdims=True)
    return policy, np.einsum("na,na->n", policy, score)


def repriced(
    advantage: np.ndarray, error: np.ndarray, rows: Design, crowding: np.ndarray, aims: Objective
) -> Objective:
    """The least prices at which the policy keeps each budget, in the states that it visits."""
    if not len(aims.excess):
        return aims
    some = slice(0, 5000)
    score = np.where(rows.supported[some], advantage[some] - aims.caution * error[some], -np.inf)
    visits, prices = rows.weight[some] * crowding[some].clip(1e-9), np.zeros(len(aims.excess))
    reach = 2 * float(np.abs(score[np.isfinite(score)]).max()) + 1e-9
    for budget in list(range(len(prices))) * min(len(prices), 3):
        low, high = 0.0, reach / (np.ptp(aims.excess[budget]) or np.inf)
        for _ in range(20):
            prices[budget] = (low + high) / 2
            over = visits @ aims.excess[budget][(score - prices @ aims.excess).argmax(axis=1)] > 0
            low, high = (prices[budget], high) if over else (low, prices[budget])
    return aims._replace(charge=prices @ aims.excess)
