"""Judges and improves policies that have no memory, on a model that has.

For a fixed policy π, the value step and the policy step are one linear system in z = (w, θ). With I = (P, Z) the
instruments of both, and D = (E_π code − code(a)) ⊗ ψ what π would change:

    M(π) z = Iᵀr,   M(π) = Iᵀ(P − γP', −D) + ridge

Its value is the mean of v. The adjoint solution gives that value's error and its gradient in π. The best policy without
memory is often a randomized one (Singh, Jaakkola and Jordan, 1994), so its probabilities are found by ascent.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from spdstream.learners.features.encode.chunks import chunks, gram_of, summed
from spdstream.learners.features.encode.design import Design, crossed
from spdstream.learners.features.estimate.fitted import FittedModel
from spdstream.learners.features.estimate.lstd import ValueFeatures
from spdstream.learners.features.estimate.r_learner import EffectFeatures, both_steps

_LEAST_SHARE = 0.02  # of the log's own mix in the first guess, as a probability of 0 could never grow


class Judged(NamedTuple):
    """A policy's `value` in the model's units. `dual` is how that moves with the moments."""

    value: float
    solution: np.ndarray
    dual: np.ndarray
    factors: tuple[np.ndarray, np.ndarray]


class MixSystem:
    """`logged` is the log's own behaviour. It changes no action, so its θ means nothing, and has no slopes."""

    def __init__(self, fit: FittedModel, rows: Design) -> None:
        model, config = fit.model, fit.config
        assert model is not None
        regret, error = model.errors(rows, predicted := fit.predict(rows), fit.objective, config)
        self._states = ValueFeatures(rows, model.phi.centred(0 * model.phi.centre), error, config)
        self._effects = EffectFeatures(
            self._states, model.psi, model.codes, error - regret, config, model.variance_scaled
        )
        lstd, r_learner, left = both_steps(self._states, self._effects, regret, error, config)
        self._rows, self._codes, self._config = rows, model.codes, config
        self._given_up = rows.steps * float(np.average(predicted.advantage.max(axis=1), weights=rows.weight))
        # The weights have seen `growth` times these rows, so only that part of the rows' own noise is left in.
        rows = replace(rows, reward=rows.reward - (1 - 1 / model.growth) * error)
        self._moments = np.append(self._states.moments(rows.reward), self._effects.moments(rows.reward))
        self._ridge = np.diag(config.mix_ridge * np.append(lstd.penalties, r_learner.penalties) / model.growth)
        self._flows = np.vstack([lstd.flow, r_learner.coupling])
        noise = (left / model.growth**config.error_decay).astype(np.float32)[:, None]
        self._covariance = gram_of(lambda part: self._instruments(part) * noise[part], len(rows))
        self._mean = np.zeros(len(self._moments))
        self._mean[: len(lstd.flow)] = rows.weight @ self._states.values / rows.weight.sum()
        self._as_logged = self._changes(model.codes[rows.action])
        self.logged = self._solved(self._as_logged)

    def judged(self, shares: np.ndarray) -> Judged:
        """`shares` is (rows, actions)."""
        return self._solved(self._changes((shares @ self._codes).astype(np.float32)))

    def values(self, judged: Judged) -> np.ndarray:
        """v of each row."""
        return self._states.at(judged.solution[: self._flows.shape[1]])

    def error(self, one: Judged, other: Judged) -> float:
        """The standard error of the difference in their values."""
        return float(np.sqrt(max((one.dual - other.dual) @ self._covariance @ (one.dual - other.dual), 1e-18)))

    def bound(self, judged: Judged, caution: float) -> float:
        """Its gain over the log, less so many errors."""
        return judged.value - self.logged.value - caution * self.error(judged, self.logged)

    def is_plausible(self, judged: Judged) -> bool:
        """No policy gains more than the log gave up. But an ascent may find where M(π) is nearly singular."""
        return judged.value - self.logged.value <= self._config.mix_most_gain * self._given_up

    def by_rule(self, places: np.ndarray, rules: int) -> "RuleSystem":
        """For the policies under which each row gets the probabilities of the rule at its place."""
        effects, blocks = self._effects.effects, []
        for rule in range(rules):
            own = np.flatnonzero(places == rule)
            blocks.append(sum(self._instruments(own[part]).T @ effects[own[part]] for part in chunks(len(own))))
        return RuleSystem(
            self, np.array(blocks), np.bincount(places, self._rows.weight, rules) / self._rows.weight.sum()
        )

    def _instruments(self, part: slice | np.ndarray) -> np.ndarray:
        return np.hstack([self._states.instruments(part), self._effects.instruments(part)])  # type: ignore[arg-type]

    def _changes(self, codes: np.ndarray) -> np.ndarray:
        """Iᵀ(codes ⊗ ψ), from a code for each row."""
        effects = self._effects.effects
        return summed(lambda part: self._instruments(part).T @ crossed(codes[part], effects[part]), len(codes))

    def _solved(self, changes: np.ndarray) -> Judged:
        factors = lu_factor(np.hstack([self._flows, self._as_logged - changes]) + self._ridge, check_finite=False)
        solution = lu_solve(factors, self._moments)
        return Judged(float(self._mean @ solution), solution, lu_solve(factors, self._mean, trans=1), factors)


class RuleSystem:
    """`blocks` is Iᵀψ over each rule's rows, and `traffic` each rule's share of them. Shares are (rules, actions)."""

    def __init__(self, system: MixSystem, blocks: np.ndarray, traffic: np.ndarray) -> None:
        self._system, self._blocks, self._traffic = system, blocks, traffic

    def judged(self, shares: np.ndarray) -> Judged:
        changes = np.tensordot((shares @ self._system._codes).astype(np.float32), self._blocks, (0, 0))
        return self._system._solved(np.hstack(list(changes)))

    def slopes(self, judged: Judged, caution: float = 0.0) -> np.ndarray:
        """Of `MixSystem.bound` in each probability, per unit of the rule's traffic."""
        system = self._system
        pull = system._covariance @ (judged.dual - system.logged.dual) / system.error(judged, system.logged)
        weights = (judged.solution - caution * lu_solve(judged.factors, pull))[system._flows.shape[1] :]
        by_code = judged.dual.astype(np.float32) @ self._blocks @ weights.reshape(system._codes.shape[1], -1).T
        return by_code @ system._codes.T / self._traffic.clip(1e-12)[:, None]

    def best(
        self, guess: np.ndarray, usual: np.ndarray, caution: float, feasible: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """By exponentiated gradient, from the better of a `guess` and the log's `usual` mix.

        `feasible` turns positive weights into probabilities that a rule may have.
        """
        system = self._system
        starts = [feasible((1 - own) * guess + own * usual) for own in (_LEAST_SHARE, 0.9)]
        shares, judged = max(((one, self.judged(one)) for one in starts), key=lambda to: system.bound(to[1], caution))
        pace = 0.3
        for step in range(system._config.mix_steps):
            slopes = self.slopes(judged, caution)
            slopes -= (slopes * shares).sum(axis=1, keepdims=True)
            pace /= 1 if step else np.sqrt(self._traffic @ slopes.var(axis=1)) + 1e-12
            moved = feasible(shares * np.exp((pace * slopes).clip(-1, 1)))
            if system.bound(found := self.judged(moved), caution) > system.bound(judged, caution):
                shares, judged, pace = moved, found, 1.5 * pace
            else:
                pace /= 3
        return shares
