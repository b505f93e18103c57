"""One round of a fit: a damped policy iteration, which alternates the two steps of steps.py until they agree."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_solve

from spdstream.learners.features.encode.bases import Basis
from spdstream.learners.features.encode.design import Design, chunked, summed
from spdstream.learners.features.estimate.lower_bound import POOLED, Edges, overshoot, pessimism
from spdstream.learners.features.estimate.lstd import PolicyStep, ValueStep, both_steps, noise_variance
from spdstream.learners.features.estimate.model import (
    DRAWS,
    LinearModel,
    Objective,
    Preconditioner,
    View,
    advantages,
    centred,
    choose,
    emphasis,
    repriced,
    standard_errors,
)
from spdstream.learners.features.estimate.pathways import Pathways, Prior
from spdstream.learners.features.nuisance.control_variates import Noise

_STEPS, _WARM_STEPS = 10, 6
_MANY_ROWS = 30_000  # such a round follows several on fewer rows, and so starts near its answer
_DAMPING = 0.1
_MOST_DOUBT = 0.15  # of δ's spread. It is a nudge back to the log, and more would spoil the values of rare states.


class WarmStart(NamedTuple):
    """Where the last round left each row: ρ, δ less its `Noise`, the policy's advantage over b, the occupancy over the
    log's density, and the row's `emphasis`, with the `error_size` that it came from.
    """

    regret: np.ndarray
    error: np.ndarray
    gain: np.ndarray
    density_ratio: np.ndarray
    emphasis: np.ndarray
    error_size: float | None = None

    @classmethod
    def cold(cls, rows: Design) -> "WarmStart":
        level = rows.reward.mean() / (1 - rows.discount.mean())  # the best constant value
        zeros, ones = np.zeros(len(rows)), np.ones(len(rows), np.float32)
        return cls(zeros, rows.reward + (rows.discount - 1) * level, zeros, ones, ones)

    @classmethod
    def of(cls, rows: Design, view: View, objective: Objective, regret: np.ndarray, error: np.ndarray) -> "WarmStart":
        size = float((error / view.spread).std()) if rows.discount.any() else None
        gain = regret + rows.taken(view.advantage)
        return cls(regret, error, gain, view.density_ratio, emphasis(view, rows, objective, size), size)


class Round(NamedTuple):
    """`error` is each row's δ, less its `Noise`."""

    model: LinearModel
    objective: Objective
    error: np.ndarray


class RoundSetup(NamedTuple):
    """What a round takes as given. Without `moved`, the coordinates that the action moves, τ is fitted in one piece."""

    phi: Basis
    psi: Basis
    codes: np.ndarray
    edges: Edges
    noise: Noise
    moved: np.ndarray | None
    variance_scaled: bool | None = None


def run_round(rows: Design, setup: RoundSetup, objective: Objective, last: WarmStart, ridge_multiplier: float) -> Round:
    """`ridge_multiplier` multiplies the value's penalty. With a model of endings, θ fits only what that leaves of τ."""
    phi, psi, codes, edges, removed, moved, variance_scaled = setup
    endings, through_endings, reward_errors = removed.endings, removed.through_endings, removed.reward_errors
    regret, error, gain, density_ratio = last.regret, last.error, last.gain, last.density_ratio
    explained = rows.taken(centred(through_endings, rows.recorded_propensity))
    pathways = Pathways(rows, moved, removed, explained)
    rows = replace(rows, reward=rows.reward - removed.total)

    value = ValueStep(rows, phi, error, ridge_multiplier, last.emphasis)
    policy_step = PolicyStep(rows, psi, codes, value, error - regret - explained, variance_scaled)
    error = both_steps(value, policy_step, regret, error, explained)
    occupancy = value.regression(density_ratio)
    inverse_tail_count = edges.inverse_tail_count(rows.point)
    doubt = _doubt(value, error, rows) * objective.caution * (POOLED if endings else 1)
    penalty = value.at(doubt)
    pace, last_change, steps = 0.35, np.inf, _STEPS if len(rows) < _MANY_ROWS else _WARM_STEPS
    for step in range(steps):
        # 1. The value, then the advantages and their errors.
        w = value.solve(regret - penalty)
        noise = noise_variance(error, policy_step.weight, rows)
        if step == 0:
            rng = np.random.default_rng(1)
            w_draws = _value_draws(value, error, rows, reward_errors, rng)
            prior = pathways.prior(value, policy_step, w, w_draws, noise)
        theta = policy_step.fit(rows.reward + gain - penalty - explained, w, noise, prior.mean)
        if step in (0, steps // 2):
            draws = _policy_draws(policy_step, noise, w_draws, prior, reward_errors, np.random.default_rng(2))
            plain = chunked(lambda s, b, d=draws: standard_errors(s, codes, d, b), policy_step.effects, rows.propensity)
        advantage = through_endings + advantages(policy_step.effects, codes, theta, rows.propensity)
        pessimistic_error = plain * pessimism(density_ratio, inverse_tail_count, endings is not None)
        usual_gain = float(np.where(rows.supported, advantage, 0).max(axis=1).mean())
        believed = advantage - overshoot(advantage, inverse_tail_count, usual_gain)
        # 2. The policy, and where it goes.
        objective = repriced(believed, pessimistic_error, rows, density_ratio, objective)
        policy, best = choose(believed, pessimistic_error, rows.propensity, rows.supported, objective)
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
            error = value.errors(w, regret - penalty)
    w, unset = value.solve(regret - penalty), np.zeros(0)
    # Where few rows lie, the sample's flow may even have the wrong sign, so later steps are damped.
    flow = Preconditioner(value.flow + _DAMPING * value.gram, value.penalties, unset)
    gram = Preconditioner(policy_step.gram, policy_step.ridge.penalty / policy_step.scales**2, unset)
    model = LinearModel(
        value.phi,
        psi,
        codes,
        w,
        theta,
        draws,
        value.noise,
        occupancy,
        edges,
        policy_step.variance_scaled,
        flow,
        gram,
        endings=endings,
        doubt=doubt,
        innovations=removed.innovations,
        error_size=last.error_size,
        usual_gain=usual_gain,
        loss=None if removed.loss is None else value.projection(removed.loss),
    )
    return Round(model, objective, value.errors(w, regret - penalty))


def _doubt(value: ValueStep, error: np.ndarray, rows: Design) -> np.ndarray:
    """Weights on φ for the standard error of a state's Bellman backup, less its mean over the log."""
    if not rows.discount.any():
        return np.zeros(len(value.gram))
    moments = value.ridge.moment_draws(value.noise_variance(error), DRAWS, np.random.default_rng(5))
    standard_error = np.sqrt((value.at(value.ridge.solve(moments)) ** 2).mean(axis=1))
    standard_error = standard_error.clip(max=_MOST_DOUBT * error.std())
    return value.regression(standard_error - standard_error.mean())


def _value_draws(
    value: ValueStep, error: np.ndarray, rows: Design, reward_errors: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Errors of w from the posterior, (φ, draws)."""
    moments = -value.ridge.moment_draws(value.noise_variance(error), DRAWS, rng, value.penalties)
    if reward_errors is not None:
        weighted = (value.weight[:, None] * reward_errors).astype(np.float32)
        moments += summed(lambda part: value.values[part].T @ weighted[part], len(rows))
    return lu_solve(value.system, moments, check_finite=False)


def _policy_draws(
    policy: PolicyStep,
    noise: float,
    w_draws: np.ndarray,
    prior: Prior,
    reward_errors: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Errors of θ, (ψ, codes, draws): its own, and those of the value, of its prior and of the model of endings."""
    scales = policy.scales[:, None]
    moments = policy.ridge.moment_draws(noise, DRAWS, rng) / scales - policy.coupling @ w_draws
    moments += policy.ridge.penalty / scales**2 * prior.draws
    draws = policy.solve(moments)
    if reward_errors is not None:  # τ takes the effect through endings in full, so its error is not shrunk either
        draws += np.linalg.solve(policy.gram + np.eye(len(draws)), policy.column_moments(reward_errors))
    return np.ascontiguousarray(draws.reshape(-1, policy.effects.shape[1], DRAWS).transpose(1, 0, 2), np.float32)


def _occupancy(
    value: ValueStep, policy: PolicyStep, code_change: np.ndarray, density_ratio: np.ndarray, rows: Design
) -> np.ndarray:
    """One step on the adjoint of the two steps' equations. `code_change` is π's mean code less the logged action's."""
    turned = (code_change * (value.weight * density_ratio.clip(0))[:, None]).T @ policy.effects
    pushed = policy.coupling.T @ policy.solve(turned.reshape(-1, 1))[:, 0]
    starts = value.gram[-1] * (1 - rows.discount.mean())
    occupancy = lu_solve(value.system, starts - pushed, trans=1, check_finite=False)
    return occupancy / np.average(value.at(occupancy).clip(1e-9), weights=rows.weight)
