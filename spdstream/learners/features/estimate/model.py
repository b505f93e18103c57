"""The value and the advantages, as weights on bases.

With x the state, a the action, b(a|x) the propensity and γ the row's discount:

v(x)    = φ(x)·w                                 the value
τ(x,a)  = Σ_k (code(a) − E_b code)_k ψ(x)·θ_k    an action's advantage over the logged behaviour b
L(x,a)                                           τ's lower confidence bound, from lower_bound.py
π(a|x)  ∝ b(a|x) exp(L(x,a) / T)                 the policy
ρ(x,a)  = Σ π L − τ(x,a)                         what the logged action gave up
δ       = r + ρ + γ v(x') − v(x)                 the error that w and θ both reduce

This is advantage learning: τ is fitted as in the R-learner, and v by least-squares TD.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.bases import Basis
from spdstream.learners.features.encode.chunks import chunks
from spdstream.learners.features.encode.design import Design, centred
from spdstream.learners.features.estimate.edges import Edges
from spdstream.learners.features.estimate.lower_bound import LowerBound, Objective, choose, lower_bound
from spdstream.learners.features.estimate.lstd import spread_of
from spdstream.learners.features.estimate.r_learner import advantages, error_draws, standard_errors
from spdstream.learners.features.nuisance.hazard import ControlVariate, HazardModel
from spdstream.learners.features.nuisance.innovations import Innovations
from spdstream.runtime.threads import in_parallel


class Prediction(NamedTuple):
    """What a model says of some states. Each but the last is (rows,).

    value           v
    spread          δ's standard deviation, relative to the usual
    density_ratio   the policy's occupancy over the log's density
    """

    value: np.ndarray
    spread: np.ndarray
    density_ratio: np.ndarray
    bound: LowerBound

    @property
    def advantage(self) -> np.ndarray:
        return self.bound.advantage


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

    codes         (actions, codes)
    w             (φ,)
    theta         (codes, ψ)
    draws         (ψ, codes, draws)   errors of θ, from the posterior
    noise         (φ,)                weights for δ's variance over its mean
    occupancy     (φ,)                weights for the density ratio, the dual variable
    loss          (φ,)                weights for what an ending loses, if there is a `hazard`

    If `variance_scaled`, ψ is multiplied by δ's spread, for effects that grow with what is at stake. `growth` is the
    evidence in the weights, over the evidence in the sample that `flow` and `gram` came from. `usual_gain` and
    `noisy_endings` are those of `lower_bound`.
    """

    STORED_AS: ClassVar = {"variance_scaled": "staked", "hazard": "endings"}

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
    hazard: HazardModel | None = None
    loss: np.ndarray | None = None
    innovations: Innovations | None = None
    usual_gain: float | None = None
    noisy_endings: bool = False

    def predict(self, point: np.ndarray, propensity: np.ndarray, config: FitConfig) -> Prediction:
        def piece(part: slice) -> tuple[np.ndarray, ...]:
            *by_row, bound = self.predict_with_bases(point[part], propensity[part], config)[0]
            return *by_row, *bound

        pieces = zip(*in_parallel(piece, chunks(len(point))), strict=True)
        value, spread, density_ratio, *bound = map(np.concatenate, pieces)
        return Prediction(value, spread, density_ratio, LowerBound(*bound))

    def predict_with_bases(
        self, point: np.ndarray, propensity: np.ndarray, config: FitConfig
    ) -> tuple[Prediction, np.ndarray, np.ndarray, ControlVariate | None]:
        """For a few rows. It also gives their φ and ψ, unwhitened, and what the hazard says."""
        values = self.phi.unwhitened(point)
        weights = self.phi.folded(np.column_stack([self.w, self.noise, self.occupancy]))
        value, variance, density_ratio = (values @ weights).T
        spread = spread_of(variance)
        effects = self.effects(point, spread)
        advantage = advantages(effects, self.codes, self.psi.folded(self.theta.T).T, propensity)
        if variate := self.control_variate(point, values):
            advantage += centred(variate.worth, propensity)
        error = self._decay(config) * standard_errors(effects, self.codes, self.psi.folded(self.draws), propensity)
        tail = self.edges.inverse_tail_count(point, config) / self.growth
        bound = lower_bound(advantage, error, density_ratio, tail, self.usual_gain, self.noisy_endings, config)
        return Prediction(value, spread, density_ratio, bound), values, effects, variate

    def errors(
        self, rows: Design, predicted: Prediction, objective: Objective, config: FitConfig
    ) -> tuple[np.ndarray, np.ndarray]:
        """ρ and δ, each (rows,)."""
        best = choose(predicted.bound, rows.propensity, rows.supported, objective, config)[1]
        regret = best - rows.taken(predicted.advantage)
        later = rows.discount * self.phi.all_times(rows.next_point, self.w) if rows.discount.any() else 0.0
        return regret, rows.reward + regret + later - predicted.value

    def effects(self, point: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """ψ, unwhitened."""
        effects = self.psi.unwhitened(point)
        return np.multiply(effects, spread[:, None], out=effects) if self.variance_scaled else effects

    def control_variate(self, point: np.ndarray, values: np.ndarray) -> ControlVariate | None:
        """What the hazard says, if there is one. `values` is φ, unwhitened."""
        if self.hazard is None or self.loss is None:
            return None
        return ControlVariate(values @ self.phi.folded(self.loss), self.hazard.mean(point))

    def posterior_errors(
        self, point: np.ndarray, propensity: np.ndarray, spread: np.ndarray, config: FitConfig
    ) -> np.ndarray:
        """Errors of τ from the posterior, by row, action and draw."""
        draws = self._decay(config) * self.psi.folded(self.draws)
        return error_draws(self.effects(point, spread), self.codes, draws, propensity)

    def _decay(self, config: FitConfig) -> np.float32:
        """How far the errors have shrunk since the fit."""
        return np.float32(self.growth**-config.error_decay)
