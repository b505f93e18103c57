"""One round of a fit: a damped policy iteration, which alternates the value step and the policy step on fixed bases."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.bases import Basis
from spdstream.learners.features.encode.chunks import chunked, summed
from spdstream.learners.features.encode.design import Design, centred
from spdstream.learners.features.estimate.edges import Edges
from spdstream.learners.features.estimate.lower_bound import Objective, choose, lower_bound, repriced
from spdstream.learners.features.estimate.lstd import Lstd, ValueFeatures
from spdstream.learners.features.estimate.model import LinearModel, Preconditioner, Prediction
from spdstream.learners.features.estimate.r_learner import (
    EffectFeatures,
    RLearner,
    advantages,
    both_steps,
    standard_errors,
)
from spdstream.learners.features.nuisance.control_variates import Noise


class WarmStart(NamedTuple):
    """Where the last round left each row: ρ, δ less its `Noise`, the policy's advantage over b, the occupancy over the
    log's density, and the row's `emphasis` if the round is steadied.
    """

    regret: np.ndarray
    error: np.ndarray
    gain: np.ndarray
    density_ratio: np.ndarray
    emphasis: np.ndarray | float = 1.0

    @classmethod
    def cold(cls, rows: Design) -> "WarmStart":
        level = rows.reward.mean() / (1 - rows.discount.mean())  # the best constant value
        zeros, ones = np.zeros(len(rows)), np.ones(len(rows), np.float32)
        return cls(zeros, rows.reward + (rows.discount - 1) * level, zeros, ones)

    @classmethod
    def of(cls, rows: Design, predicted: Prediction, regret: np.ndarray, error: np.ndarray) -> "WarmStart":
        return cls(regret, error, regret + rows.taken(predicted.advantage), predicted.density_ratio)


class Round(NamedTuple):
    """`error` is each row's δ, less its `Noise`."""

    model: LinearModel
    objective: Objective
    error: np.ndarray


class RoundSetup(NamedTuple):
    """What a round takes as given."""

    phi: Basis
    psi: Basis
    codes: np.ndarray
    edges: Edges
    noise: Noise
    variance_scaled: bool | None
    config: FitConfig


def run_round(
    rows: Design, setup: RoundSetup, objective: Objective, last: WarmStart, ridge_multiplier: float, steadied: bool
) -> Round:
    """`ridge_multiplier` multiplies the value's penalty. With a hazard model, θ fits only what that leaves of τ."""
    phi, psi, codes, edges, removed, variance_scaled, config = setup
    regret, gain, density_ratio = last.regret, last.gain, last.density_ratio
    explained = rows.taken(centred(removed.through_endings, rows.recorded_propensity))
    rows = replace(rows, reward=rows.reward - removed.total)

    states = ValueFeatures(rows, phi, last.error, config, last.emphasis if steadied else 1.0)
    effects = EffectFeatures(states, psi, codes, last.error - regret - explained, config, variance_scaled)
    lstd, r_learner, error = both_steps(states, effects, regret, last.error, config, explained, ridge_multiplier)
    occupancy = states.regression(density_ratio)
    tail = edges.inverse_tail_count(rows.point, config)
    w_draws = _value_draws(lstd, error, removed.reward_errors, config)
    pace, last_change = config.pace, np.inf
    steps = config.iterations if len(rows) < config.warm_rows else config.warm_iterations
    for step in range(steps):
        # 1. The value, then the advantages and their errors.
        w = lstd.fit(regret)
        noise = effects.noise_variance(error)
        theta = r_learner.fit(rows.reward + gain - explained, w, noise)
        if step in (0, steps // 2):
            draws = _effect_draws(r_learner, noise, w_draws, removed.reward_errors)
            spread = chunked(lambda s, b, d=draws: standard_errors(s, codes, d, b), effects.effects, rows.propensity)
        advantage = removed.through_endings + advantages(effects.effects, codes, theta, rows.propensity)
        usual_gain = float(np.where(rows.supported, advantage, 0).max(axis=1).mean()) if steadied else None
        bound = lower_bound(advantage, spread, density_ratio, tail, usual_gain, removed.noisy_endings, config)
        # 2. The policy, and where it goes.
        objective = repriced(bound, rows, density_ratio, objective)
        policy, best = choose(bound, rows.propensity, rows.supported, objective, config)
        code_change = policy @ codes - codes[rows.action]
        occupancy += config.occupancy_pace * (_occupancy(lstd, r_learner, code_change, density_ratio) - occupancy)
        density_ratio = states.at(occupancy)
        # 3. Move towards the new regrets, more slowly if the last move raised their residual.
        move = best - rows.taken(advantage) - regret
        change = float(np.abs(move).mean())
        if change > 1.2 * last_change:
            pace /= 2
        last_change = change
        regret = regret + pace * move
        gain = gain + pace * (best - gain)
        if step == 0:
            error = states.errors(w, regret)
    w, unset = lstd.fit(regret), np.zeros(0)
    model = LinearModel(
        phi=states.phi,
        psi=psi,
        codes=codes,
        w=w,
        theta=theta,
        draws=draws,
        noise=states.noise,
        occupancy=occupancy,
        edges=edges,
        variance_scaled=effects.variance_scaled,
        # Where few rows lie, the sample's flow may even have the wrong sign, so later steps are damped.
        flow=Preconditioner(lstd.flow + config.damping * states.gram, lstd.penalties, unset),
        gram=Preconditioner(effects.gram, r_learner.penalties, unset),
        hazard=removed.hazard,
        loss=None if removed.loss is None else states.projection(removed.loss),
        innovations=removed.innovations,
        usual_gain=usual_gain,
        noisy_endings=removed.noisy_endings,
    )
    return Round(model, objective, states.errors(w, regret))


def _value_draws(lstd: Lstd, error: np.ndarray, reward_errors: np.ndarray | None, config: FitConfig) -> np.ndarray:
    """Errors of w from the posterior, (φ, draws)."""
    states, rng = lstd.features, np.random.default_rng(1)
    moments = -states.ridge.moment_draws(states.noise_variance(error), config.draws, rng, lstd.penalties)
    if reward_errors is not None:
        weighted = (states.weight[:, None] * reward_errors).astype(np.float32)
        moments += summed(lambda part: states.values[part].T @ weighted[part], len(error))
    return lstd.solve(moments)


def _effect_draws(
    r_learner: RLearner, noise: float, w_draws: np.ndarray, reward_errors: np.ndarray | None
) -> np.ndarray:
    """Errors of θ, (ψ, codes, draws): its own, and those of the value and of the control variates."""
    effects, size = r_learner.features, w_draws.shape[1]
    moments = r_learner.ridge.moment_draws(noise, size, np.random.default_rng(2)) / r_learner.scales[:, None]
    moments -= r_learner.coupling @ w_draws
    draws = r_learner.solve(moments)
    if reward_errors is not None:  # τ takes the effect through endings in full, so its error is not shrunk either
        draws += np.linalg.solve(effects.gram + np.eye(len(draws)), effects.column_moments(reward_errors))
    return np.ascontiguousarray(draws.reshape(-1, effects.effects.shape[1], size).transpose(1, 0, 2), np.float32)


def _occupancy(lstd: Lstd, r_learner: RLearner, code_change: np.ndarray, density_ratio: np.ndarray) -> np.ndarray:
    """One step on the adjoint of the two steps' equations. `code_change` is π's mean code less the logged action's."""
    states = lstd.features
    turned = (code_change * (states.weight * density_ratio.clip(0))[:, None]).T @ r_learner.features.effects
    pushed = r_learner.coupling.T @ r_learner.solve(turned.reshape(-1, 1))[:, 0]
    starts = states.gram[-1] * (1 - states.rows.discount.mean())
    occupancy = lstd.solve(starts - pushed, adjoint=True)
    return occupancy / np.average(states.at(occupancy).clip(1e-9), weights=states.rows.weight)
