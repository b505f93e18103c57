"""The policy step: the R-learner (Nie and Wager, 2021) on a fixed basis.

It regresses δ on the action's residual, so that nothing foreseeable can pass for an effect. Z (rows, codes · ψ) holds
each row's action residual times ψ, and the step solves Zᵀδ = ridge · θ.
"""

from itertools import product

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.action_codes import interactions_among
from spdstream.learners.features.encode.bases import Basis
from spdstream.learners.features.encode.chunks import LONG_CHUNK, chunked, gram_of, summed
from spdstream.learners.features.encode.design import centred, crossed
from spdstream.learners.features.estimate.lstd import Lstd, ValueFeatures, noise_variance
from spdstream.learners.features.nuisance.ard import ard, towards
from spdstream.learners.features.nuisance.ridge import Ridge


class EffectFeatures:
    """Z, as the `action_residual` and ψ's `effects`, with each row's `weight`.

    Unless it is given, the evidence in `target` chooses whether ψ is `variance_scaled`.
    """

    def __init__(
        self,
        states: ValueFeatures,
        psi: Basis,
        codes: np.ndarray,
        target: np.ndarray,
        config: FitConfig,
        variance_scaled: bool | None = None,
    ) -> None:
        self.rows, self.psi = states.rows, psi
        self.action_residual = self.rows.action_residual(codes)
        self.is_interaction = interactions_among(codes)
        self.weight = self.rows.weight / states.spread**2
        self.effects = chunked(psi, self.rows.point)
        self.variance_scaled, found = bool(variance_scaled), None
        if config.variance_scaling and variance_scaled is None and np.ptp(states.spread) > 0.05:
            self.variance_scaled, found = self._scaling(states, target, config.scaling_rows)
        if self.variance_scaled:
            self.effects *= states.spread[:, None]
        if found is None or len(target) > config.scaling_rows:
            found = Ridge(self._gram(np.ones(len(target), np.float32)))
        self.ridge, self.gram = found, found.gram

    def instruments(self, part: slice) -> np.ndarray:
        """Some rows of Z, weighted."""
        return crossed(self.action_residual[part] * self.weight[part, None], self.effects[part])

    def noise_variance(self, error: np.ndarray) -> float:
        return noise_variance(error, self.weight, self.rows)

    def moments(self, target: np.ndarray) -> np.ndarray:
        weighted = self.action_residual * (self.weight * target).astype(np.float32)[:, None]
        return summed(lambda part: weighted[part].T @ self.effects[part], len(weighted), LONG_CHUNK).ravel()

    def column_moments(self, targets: np.ndarray) -> np.ndarray:
        """`moments` of each column."""
        weighted, targets = self.action_residual * self.weight[:, None], targets.astype(np.float32, copy=False)
        moments = summed(lambda part: crossed(weighted[part], targets[part]).T @ self.effects[part], len(targets))
        return moments.reshape(weighted.shape[1], targets.shape[1], -1).transpose(0, 2, 1).reshape(-1, targets.shape[1])

    def _scaling(self, states: ValueFeatures, target: np.ndarray, rows: int) -> tuple[bool, Ridge]:
        """Whether the first `rows` are likelier with a scaled ψ, and their regression under that choice."""
        target = states.residual(target)
        noise, first = self.noise_variance(target), np.arange(len(target)) < rows
        factors = np.ones(len(target), np.float32), states.spread
        plain, scaled = ridges = [Ridge(self._gram(factor[first])) for factor in factors]
        for ridge, factor in zip(ridges, factors, strict=True):
            ridge.fit(self.moments(target * factor * first), noise)
        return (True, scaled) if scaled.evidence > plain.evidence else (False, plain)

    def _gram(self, factor: np.ndarray) -> np.ndarray:
        """Of as many rows as `factor` has, each times that."""
        some = slice(len(factor))
        weighted = self.action_residual[some] * (factor * np.sqrt(self.weight[some]))[:, None]
        return gram_of(lambda part: crossed(weighted[part], self.effects[some][part]), len(factor))


class RLearner:
    """`coupling` is Zᵀ(P − γP'). Each weight's prior spread, in `scales`, is chosen by the evidence in `target`.

    It is the product of one factor for the weight's code, and one for its function: each slope has its own, and the
    kernel's features share one. So do the codes of the interactions of an action's parts.
    """

    def __init__(self, features: EffectFeatures, coupling: np.ndarray, target: np.ndarray, config: FitConfig) -> None:
        self.features, self.coupling = features, coupling
        moments, noise = features.moments(target), features.noise_variance(target)
        first, ridge = _first_scales(features, moments, noise, config)
        usual = noise / ridge.penalty
        functions, width = features.psi.relevance_groups, features.action_residual.shape[1]
        # One by one, interactions have too little evidence to leave their prior, except by chance.
        by_code = np.minimum(np.arange(width), np.count_nonzero(~features.is_interaction))
        groupings = np.tile(functions, width), np.repeat(by_code, len(functions))
        factors = [np.ones(groups.max() + 1) for groups in groupings]
        update = towards(usual, config.effect_prior_count)
        for own in (0, 1) * config.effect_prior_passes:
            held = first * np.sqrt(factors[1 - own][groupings[1 - own]])
            system = features.gram * np.outer(held, held / noise), moments * held / noise
            factors[own] = ard(*system, groupings[own], usual * factors[own], update).updated / usual
        self.scales = first * np.sqrt(factors[0][groupings[0]] * factors[1][groupings[1]])
        self.ridge = Ridge(features.gram * self.scales * self.scales[:, None])

    @property
    def penalties(self) -> np.ndarray:
        return self.ridge.penalty / self.scales**2

    def fit(self, reward: np.ndarray, w: np.ndarray, noise: float) -> np.ndarray:
        """θ, (codes, ψ)."""
        moments = self.scales * (self.features.moments(reward) - self.coupling @ w)
        return (self.scales * self.ridge.fit(moments, noise)).reshape(self.features.action_residual.shape[1], -1)

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """(gram + ridge)⁻¹ times each column."""
        return self.scales[:, None] * self.ridge.solve(self.scales[:, None] * moments)


def _first_scales(
    features: EffectFeatures, moments: np.ndarray, noise: float, config: FitConfig
) -> tuple[np.ndarray, Ridge]:
    """Where the priors' spreads begin, and the regression under them.

    A learned spread neither reaches 0 nor climbs back from near it, and actions with parts have many weights. So their
    interactions, and all that varies with the state, are each tried at a few sizes. The least is the likeliest before.
    """
    if not features.is_interaction.any():
        features.ridge.fit(moments, noise)
        return np.ones(len(moments)), features.ridge
    functions, tried = features.psi.relevance_groups, []
    for interacts, varies in product(config.interaction_scales, config.state_scales):
        by_code = np.where(features.is_interaction, interacts, 1)
        scales = np.outer(by_code, np.where(functions < functions.max(), varies, 1)).ravel()
        ridge = Ridge(features.gram * scales * scales[:, None])
        ridge.fit(scales * moments, noise)
        blocks = (interacts > config.interaction_scales[0]) + (varies > config.state_scales[0])
        tried.append((ridge.evidence - config.block_evidence * blocks, scales, ridge))
    return max(tried, key=lambda one: one[0])[1:]


def both_steps(
    states: ValueFeatures,
    effects: EffectFeatures,
    regret: np.ndarray,
    error: np.ndarray,
    config: FitConfig,
    explained: np.ndarray | float = 0.0,
    ridge_multiplier: float = 1.0,
) -> tuple[Lstd, RLearner, np.ndarray]:
    """The two steps, from one pass over the next states, and δ on the new φ.

    `explained` is the part of the action's effect that θ need not fit.
    """

    def products(part: slice) -> np.ndarray:
        drop = states.drop(part)
        return np.vstack([states.instruments(part).T @ drop, effects.instruments(part).T @ drop])

    flow, coupling = np.split(summed(products, len(error)), [len(states.gram)])
    lstd = Lstd(states, flow, regret, error, config, ridge_multiplier)
    error = states.errors(lstd.fit(regret), regret)
    return lstd, RLearner(effects, coupling, states.residual(error - regret - explained), config), error


def advantages(effects: np.ndarray, codes: np.ndarray, theta: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """τ (rows, actions), from `effects` (rows, ψ)."""
    return centred(effects @ (codes @ theta).T.astype(np.float32), propensity)


def error_draws(effects: np.ndarray, codes: np.ndarray, draws: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """Errors of τ (rows, actions, draws), from those of θ."""
    functions, width, size = draws.shape
    by_code = (effects @ draws.reshape(functions, -1)).reshape(len(effects), width, size)
    return (codes - (propensity @ codes)[:, None, :]) @ by_code


def standard_errors(effects: np.ndarray, codes: np.ndarray, draws: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    errors = error_draws(effects, codes, draws, propensity)
    return np.sqrt(np.einsum("nar,nar->na", errors, errors) / np.float32(errors.shape[2]))
