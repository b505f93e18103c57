"""Forecasts a policy's lift from the raw fields of rows that it has not seen.

For a fixed policy π, the value step and the policy step of `features/rounds.py` are one linear system:

    δ = r + Dθ + γ v(x') − v(x)        D is (E_π code − code(a)) ⊗ ψ(x), what π would have changed
    Pᵀδ = ridge · w,  Zᵀδ = ridge · θ

With D = 0 it gives the log's own value. The adjoint solution, which is the dual λ, gives each row's influence on the
difference, and so its standard error. A row's next state is on both sides of the system, which flatters a policy, so
each row's δ is taken as if the row had been left out. The bases' bias is allowed for by solving on several.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from spdstream.forecast.estimate import FEW_LARGE_REWARDS, LEAST_REWARDS, Z95, Estimate
from spdstream.forecast.tails import Tails
from spdstream.learners.features.bases import action_codes
from spdstream.learners.features.behaviour import Behaviour
from spdstream.learners.features.embedding import Embedding
from spdstream.learners.features.fitting import Diverged, FittedModel, Progress, fit_model, has_overlap
from spdstream.learners.features.log import Log
from spdstream.learners.features.model import Objective
from spdstream.learners.features.relevance import next_metrics
from spdstream.learners.features.rounds import PolicyStep, ValueStep
from spdstream.learners.features.rows import chunks, crossed

LEAST_ROWS = 500
_RIDGE_SHARE = 0.1  # a policy is chosen under the full ridge, but shrinking would bias its value
_REACHES = (2.0, 1.0, 4.0)
_MOST_EFFECTS = 400
_EXTRAPOLATED = 0.5  # of a lift that rests wholly on states beyond the log, as a standard error


class _Solved(NamedTuple):
    value: float
    logged_value: float
    error: float
    unseen_share: float
    beyond: float  # the negative part of the occupancy, which appears where the policy leaves the log behind


class Forecaster:
    """Does once what all forecasts from one log share. The log's rows must be in random order."""

    def __init__(self, log: Log, gamma: float, progress: Progress = lambda share: None) -> None:
        self.log, self._gamma, self._progress = log, gamma, progress
        self.problem = self._prepare()

    def forecasts(self, policies: list[np.ndarray], transitions: int) -> list[Estimate]:
        """Each policy is its probabilities, by row and by the log's action."""
        if self.problem:
            return [Estimate(transitions, problem=self.problem)] * len(policies)
        rng, size = np.random.default_rng(2), (len(self._rows) / 10_000) ** 0.25
        bumps, functions = (
            int(min(220 * size, 330, len(self._rows) / 8)),
            min(int(80 * size), _MOST_EFFECTS // self._codes.shape[1]),
        )
        by_basis = []
        for number, reach in enumerate(_REACHES):
            self._progress(0.4 + 0.6 * number / len(_REACHES))
            phi, psi = self._metrics.bases(self._rows.point, bumps, functions, rng, reach)
            value = ValueStep(self._rows, phi, self._gamma, self._error)
            error = value.errors(value.solve(self._regret, self._error, passes=3), self._regret)
            step = PolicyStep(self._rows, psi, self._codes, value, error - self._regret)
            by_basis.append([self._solved(value, step, shares) for shares in policies])
        return [self._summary(list(solved), transitions) for solved in zip(*by_basis, strict=True)]

    def _prepare(self) -> str | None:
        log = self.log
        if len(log) < LEAST_ROWS:
            return f"too little data: {len(log)} fresh transitions, and it takes {LEAST_ROWS}"
        if np.count_nonzero(log.reward) < LEAST_REWARDS:
            return f"too little data: under {LEAST_REWARDS} transitions have a reward other than 0"
        (tails := Tails()).add(log.reward)
        self._rare = tails.rows_to_see_them
        if self._rare * LEAST_REWARDS > 2 * len(log):
            return FEW_LARGE_REWARDS
        self.behaviour = Behaviour.of(log, lambda: self._progress(0))
        if not has_overlap(log, self.behaviour):
            return "no evidence: the actions in this log follow from its fields, so it cannot show what others would do"
        aims = Objective(self._gamma, 1.0, np.zeros(len(log.actions)), np.zeros((0, len(log.actions))))
        self._scale, self._codes = float(log.reward.std() or np.abs(log.reward).max()), action_codes(log.actions)
        self._rows = rows = FittedModel(
            log.actions, Embedding.of(log.state), self.behaviour, self._scale, aims, 0
        ).rows(log)
        try:  # a short fit shows which fields matter, and which rows are noisy
            model = fit_model(rows[:20_000], self._codes, aims, lambda share: self._progress(0.4 * share), rounds=3)[0]
        except (Diverged, np.linalg.LinAlgError):
            return "no forecast: the model of this log did not settle"
        self._regret, self._error = model.errors(rows, model.view(rows.point, rows.propensity), aims)
        self._metrics = next_metrics(model, rows, self._codes, self._error)
        return None

    def _solved(self, value: ValueStep, step: PolicyStep, shares: np.ndarray) -> _Solved:
        rows, size = self._rows, len(value.flow)
        # What the log cannot judge counts as the logged action.
        shares = np.where(rows.supported, shares, 0).astype(np.float32)
        turn = shares @ self._codes - shares.sum(axis=1, keepdims=True) * self._codes[rows.action]
        changed = np.zeros(1)
        for part in chunks(len(rows)):
            instruments = np.hstack([value.values[part] * value.weight[part, None], step.instruments(part)])
            changed = changed + instruments.T @ crossed(turn[part], step.effects[part])
        ridge = _RIDGE_SHARE * np.append(value.penalties, step.ridge.penalty / step.scales**2)
        matrix = np.hstack([np.vstack([value.flow, step.coupling]), -changed]) + np.diag(ridge)
        moments, starts = (
            np.append(value.moments(rows.reward), step.moments(rows.reward)),
            rows.weight / rows.weight.sum(),
        )
        mean = (value.values.T @ starts).astype(float)

        system, own = lu_factor(matrix), lu_factor(matrix[:size, :size])
        solution, dual = (
            lu_solve(system, moments),
            lu_solve(system, np.append(mean, np.zeros(len(matrix) - size)), trans=1),
        )
        w, logged_w = solution[:size], lu_solve(own, moments[:size])

        def by_row(contrast: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.einsum(
                "nk,nk->n", contrast, step.effects @ weights.reshape(contrast.shape[1], -1).T.astype(np.float32)
            )

        visits = value.weight * value.at(dual[:size])
        pull = visits + step.weight * by_row(rows.action_residual(self._codes), dual[size:])
        logged_pull = value.weight * value.at(lu_solve(own, mean, trans=1))
        inverses = [lu_solve(factors, np.eye(len(factors[1])), trans=1).astype(np.float32) for factors in (system, own)]
        leverage = np.hstack([_leverages(value, step, turn, part, *inverses) for part in chunks(len(rows))])
        errors = np.array([value.errors(w, by_row(turn, solution[size:])), value.errors(logged_w, np.zeros(len(rows)))])
        pulled = np.array([pull, logged_pull]) * errors
        left_out = pulled / (1 - leverage.clip(-0.5, 0.5))
        influence = left_out[0] - left_out[1] + starts * (value.at(w - logged_w) - mean @ (w - logged_w))
        variance = influence @ influence + self._unmet_variance(pull - logged_pull, errors[0])
        values = np.array([mean @ w, mean @ logged_w]) + (left_out - pulled).sum(axis=1)
        unseen = float(np.average(1 - shares.sum(axis=1), weights=visits.clip(1e-12)))
        beyond = float(-visits.clip(max=0).sum() / abs(visits.sum()))
        return _Solved(float(values[0]), float(values[1]), math.sqrt(variance), max(unseen, 0), min(beyond, 1))

    def _unmet_variance(self, pull: np.ndarray, error: np.ndarray) -> float:
        """The few rows that carry the forecast may have met none of the rare large rewards."""
        weights = pull**2
        carrying = weights.sum() ** 2 / max(weights @ weights, 1e-300)
        reward = self._rows.reward
        lacking = min(reward.var(), error.var()) * weights.sum() - weights @ error**2
        return max(lacking, 0) * self._rare / (carrying + self._rare)

    def _summary(self, solved: list[_Solved], transitions: int) -> Estimate:
        values, logged_values, errors, unseen, beyond = np.array(solved).T
        lifts = (values - logged_values) * self._scale
        largest = 2 * float(np.abs(self.log.reward).max()) / (1 - self._gamma)
        if not np.abs(lifts).max() <= largest:
            return Estimate(transitions, problem="no forecast: the policy goes where this log cannot follow it")
        lift, logged_value = float(lifts.mean()), float(logged_values.mean() * self._scale)
        bias = math.hypot(np.ptp(lifts), _EXTRAPOLATED * beyond.mean() * lift)
        error = max(math.hypot(errors.mean() * self._scale, bias), 1e-6 * abs(logged_value))
        bounds = (lift - Z95 * error, lift + Z95 * error)
        return Estimate(
            transitions, logged_value + lift, logged_value, lift, *bounds, error, round(float(unseen.mean()), 4)
        )


def _leverages(
    value: ValueStep, step: PolicyStep, turn: np.ndarray, part: slice, inverse: np.ndarray, own_inverse: np.ndarray
) -> np.ndarray:
    """How far each of some rows moves its own δ: in the policy's system, and in the log's."""
    weighted, drop = value.values[part] * value.weight[part, None], value.drop(part)
    moved = np.hstack([weighted, step.instruments(part)]) @ inverse
    own = np.einsum("nk,nk->n", moved, np.hstack([drop, -crossed(turn[part], step.effects[part])]))
    return np.array([own, np.einsum("nk,nk->n", weighted @ own_inverse, drop)])
