"""A fixed policy's value on given bases, by least-squares TD with the action's residual as an instrument.

For a fixed policy π, the value step and the policy step of `features/estimate` are one linear system:

    δ = r + Dθ + c v(x') − v(x)        c is the row's discount; D is (E_π code − code(a)) ⊗ ψ(x), what π would change
    Pᵀδ = ridge · w,  Zᵀδ = ridge · θ

With D = 0 it gives the log's own value. The adjoint solution is the dual λ. It gives each row an importance weight,
and that weight times the row's δ is its influence on the value. A row's next state is on both sides of the system,
which flatters a policy, so each δ is taken as if its row had been left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from spdstream.learners.features.encode.chunks import chunks, summed
from spdstream.learners.features.encode.design import Design, crossed
from spdstream.learners.features.estimate.lstd import Lstd
from spdstream.learners.features.estimate.r_learner import RLearner
from spdstream.runtime.threads import in_parallel

_RIDGE_SHARE = 0.1  # a policy is chosen under the full ridge, but shrinking would bias its value


class Value(NamedTuple):
    """A policy's mean value from some starting states.

    by_start     (starts,)   each one's value
    occupancy    (rows,)     how much of the policy's time is spent at the row's state; negative where it extrapolates
    importance   (rows,)     how far the mean moves with the row's reward
    influence    (rows,)     how far the row's own noise moved it
    """

    mean: float
    by_start: np.ndarray
    occupancy: np.ndarray
    importance: np.ndarray
    influence: np.ndarray


class PolicySystem:
    """`shares` is π, as (rows, actions), or None for the log's own behaviour. What a row's shares lack of 1 is left
    to the logged action. `td_error` is each row's δ.
    """

    def __init__(
        self, rows: Design, codes: np.ndarray, lstd: Lstd, r_learner: RLearner, shares: np.ndarray | None
    ) -> None:
        value, step = lstd.features, r_learner.features
        self._rows, self._codes, self._value, self._step, self._size = rows, codes, value, step, len(lstd.flow)
        self._contrast = None
        matrix, ridge, moments = lstd.flow, lstd.penalties, value.moments(rows.reward)
        if shares is not None:
            self._contrast = shares @ codes - shares.sum(axis=1, keepdims=True) * codes[rows.action]
            changes = summed(lambda part: self._instruments(part).T @ self._change(part), len(rows))
            matrix = np.hstack([np.vstack([lstd.flow, r_learner.coupling]), -changes])
            ridge = np.append(ridge, r_learner.penalties)
            moments = np.append(moments, step.moments(rows.reward))
        self._factors = lu_factor(matrix + np.diag(_RIDGE_SHARE * ridge))
        solution = lu_solve(self._factors, moments)
        self._weights = solution[: self._size]
        self.td_error = value.errors(self._weights, self._effect(self._contrast, solution[self._size :]))
        inverse = lu_solve(self._factors, np.eye(len(matrix)), trans=1).astype(np.float32)
        leverages = in_parallel(lambda part: self._leverages(part, inverse), chunks(len(rows)))
        self._leverage = np.concatenate([*leverages]).clip(-0.5, 0.5)

    def value(self, starts: np.ndarray, shares: np.ndarray) -> Value:
        """`starts` is φ of the starting states, as (starts, functions), and `shares` their weights, which sum to 1."""
        mean = (starts.T @ shares).astype(float)
        dual = lu_solve(self._factors, np.append(mean, np.zeros(len(self._factors[1]) - self._size)), trans=1)
        occupancy = self._value.weight * self._value.at(dual[: self._size])
        residual = None if self._contrast is None else self._rows.action_residual(self._codes)
        importance = occupancy + self._step.weight * self._effect(residual, dual[self._size :])
        in_sample = importance * self.td_error
        left_out = in_sample / (1 - self._leverage)
        total = float(mean @ self._weights + (left_out - in_sample).sum())
        return Value(total, starts @ self._weights.astype(np.float32), occupancy, importance, left_out)

    def _effect(self, contrast: np.ndarray | None, weights: np.ndarray) -> np.ndarray:
        """By row, (contrast ⊗ ψ) · weights."""
        if contrast is None:
            return np.zeros(len(self._rows))
        by_code = self._step.effects @ weights.reshape(contrast.shape[1], -1).T.astype(np.float32)
        return np.einsum("nk,nk->n", contrast, by_code)

    def _instruments(self, part: slice) -> np.ndarray:
        weighted = self._value.instruments(part)
        return weighted if self._contrast is None else np.hstack([weighted, self._step.instruments(part)])

    def _change(self, part: slice) -> np.ndarray:
        """Some rows of D."""
        assert self._contrast is not None
        return crossed(self._contrast[part], self._step.effects[part])

    def _leverages(self, part: slice, inverse: np.ndarray) -> np.ndarray:
        """How far each of some rows moves its own δ."""
        drop = self._value.drop(part)
        regressors = drop if self._contrast is None else np.hstack([drop, -self._change(part)])
        return np.einsum("nk,nk->n", self._instruments(part) @ inverse, regressors)
