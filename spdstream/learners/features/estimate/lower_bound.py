"""The lower confidence bound on each advantage, and the policy that follows it. Fitting and serving both use these."""

from typing import NamedTuple

import numpy as np

from spdstream.learners.discounting import Discounting
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.estimate.steadying import boundary_shrinkage

_PRICED_ROWS = 5000
_UNTRIED = np.float32(1e-4)  # the least propensity, for an action that only its parts support


class Objective(NamedTuple):
    """What a policy is judged by.

    charge   (actions,)           what the budgets' prices take off a reward
    excess   (budgets, actions)   cost less limit
    mix      (actions,)           if set, the value is that of drawing every action so, and not of the best policy
    """

    gamma: float
    caution: float
    charge: np.ndarray
    excess: np.ndarray
    look_ahead: float | None = None
    mix: np.ndarray | None = None

    @property
    def discounting(self) -> Discounting:
        return Discounting(self.gamma, self.look_ahead)


class LowerBound(NamedTuple):
    """Each is (rows, actions): τ, its error at a caution of 1, and the part of it that is not believed."""

    advantage: np.ndarray
    error: np.ndarray
    shrinkage: np.ndarray

    def scores(self, caution: float) -> np.ndarray:
        return self.advantage - self.shrinkage - np.float32(caution) * self.error


def lower_bound(
    advantage: np.ndarray,
    standard_error: np.ndarray,
    density_ratio: np.ndarray,
    inverse_tail_count: np.ndarray,
    usual_gain: float | None,
    noisy_endings: bool,
    config: FitConfig,
) -> LowerBound:
    """The first two are (rows, actions), and the next two (rows,). Only a steadied fit has a `usual_gain`.

    A policy that lingers where the log seldom went adds up the same error at every step. And at the edge of the log,
    the fit cannot see that an effect runs out, so the policy could drive the system past it for ever.
    """
    visits = density_ratio.clip(0) if config.occupancy_caution else np.ones_like(density_ratio)
    multiplier = np.sqrt(config.base_caution + config.caution_per_visit * visits)
    if config.low_caution and noisy_endings:  # such errors tilt all states alike, and so pick fewer false winners
        multiplier = config.low_caution_share * multiplier
    if config.edge_caution:
        multiplier = multiplier * (1 + config.edge_rows * inverse_tail_count)
    shrinkage = boundary_shrinkage(advantage, inverse_tail_count, usual_gain, config)
    return LowerBound(advantage, standard_error * multiplier.astype(np.float32)[:, None], shrinkage)


def choose(
    bound: LowerBound, propensity: np.ndarray, supported: np.ndarray, objective: Objective, config: FitConfig
) -> tuple[np.ndarray, np.ndarray]:
    """π (rows, actions), and its mean score (rows,)."""
    if objective.mix is not None:
        return np.broadcast_to(objective.mix, propensity.shape), bound.advantage @ objective.mix
    score = bound.scores(objective.caution) - objective.charge.astype(np.float32)
    open_scores = np.where(supported, score, -np.inf)
    temperature = np.maximum(config.temperature * bound.error.mean(axis=1, keepdims=True), 1e-9)
    policy = np.maximum(propensity, _UNTRIED) * np.exp(
        (open_scores - open_scores.max(axis=1, keepdims=True)) / temperature
    )
    policy /= policy.sum(axis=1, keepdims=True)
    return policy, np.einsum("na,na->n", policy, score)


def repriced(bound: LowerBound, rows: Design, density_ratio: np.ndarray, objective: Objective) -> Objective:
    """The least prices at which the policy keeps each budget, in the states that it visits."""
    if not len(objective.excess):
        return objective
    some = slice(_PRICED_ROWS)
    score = np.where(rows.supported[some], bound.scores(objective.caution)[some], -np.inf)
    visits = rows.weight[some] * density_ratio[some].clip(1e-9)
    prices = np.zeros(len(objective.excess))
    widest = 2 * float(np.abs(score[np.isfinite(score)]).max()) + 1e-9
    for budget in list(range(len(prices))) * min(len(prices), 3):
        low, high = 0.0, widest / (np.ptp(objective.excess[budget]) or np.inf)
        for _ in range(20):
            prices[budget] = (low + high) / 2
            over = visits @ objective.excess[budget][(score - prices @ objective.excess).argmax(axis=1)] > 0
            low, high = (prices[budget], high) if over else (low, prices[budget])
    return objective._replace(charge=prices @ objective.excess)
