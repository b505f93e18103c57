"""Exact values of a known model. With a horizon, arrays gain a first axis, the period."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve

from spdstream.data.limits import discount_setting, whole_setting
from spdstream.mdp.model import MDP


class Solution(NamedTuple):
    """The optimal values v*, occupancies λ* and actions π*, and the objective that both programs reach."""

    values: np.ndarray
    occupancy: np.ndarray
    actions: np.ndarray
    objective: float


def discount(gamma: float | None, horizon: int | None) -> float:
    if horizon is not None:
        whole_setting("horizon", horizon, 1)
    elif gamma is None:
        raise ValueError("give gamma, or a horizon")
    return 1.0 if gamma is None else discount_setting(gamma, horizon)


def action_values(model: MDP, values: np.ndarray, gamma: float) -> np.ndarray:
    """r + γ P v by `[[period,] state, action]`."""
    if values.ndim == 1:
        return model.rewards + gamma * (model.transitions @ values).reshape(model.rewards.shape)
    following = np.vstack([values[1:], np.zeros(model.n_states)])
    return np.array([action_values(model, row, gamma) for row in following])


def policy_matrix(model: MDP, shares: np.ndarray) -> sparse.csr_array:
    """The state-to-state transition matrix under probabilities `[state, action]`."""
    pairs = np.flatnonzero(shares.ravel())
    choose = sparse.csr_array((shares.ravel()[pairs], (pairs // model.n_actions, pairs)), (model.n_states, shares.size))
    return choose @ model.transitions


def policy_values(model: MDP, policy: Any, gamma: float | None = None, horizon: int | None = None) -> np.ndarray:
    """The value of any policy that `MDP.table` takes (Definitions 1 and 4)."""
    gamma, table = discount(gamma, horizon), model.table(policy, horizon)
    if horizon is None:
        system = sparse.eye_array(model.n_states) - gamma * policy_matrix(model, table[0])
        earned = (table[0] * model.rewards).sum(axis=1)
        return np.linalg.solve(system.toarray(), earned) if model.n_states <= 2000 else spsolve(system.tocsc(), earned)
    values = np.zeros((horizon + 1, model.n_states))
    for period in reversed(range(horizon)):
        values[period] = (table[period] * action_values(model, values[period + 1], gamma)).sum(axis=1)
    return values[:-1]


def optimal_values(model: MDP, gamma: float | None = None, horizon: int | None = None) -> np.ndarray:
    """v* by policy iteration or backward induction, which are much quicker than `solve_lp` on large models."""
    gamma = discount(gamma, horizon)
    if horizon is not None:
        values = np.zeros((horizon + 1, model.n_states))
        for period in reversed(range(horizon)):
            values[period] = action_values(model, values[period + 1], gamma).max(axis=1)
        return values[:-1]
    actions = model.rewards.argmax(axis=1)
    while True:
        values = policy_values(model, actions, gamma)
        q = action_values(model, values, gamma)
        better = q.max(axis=1) > q[np.arange(model.n_states), actions] + 1e-12 * np.abs(q).max()
        if not better.any():
            return values
        actions = np.where(better, q.argmax(axis=1), actions)


def solve_lp(model: MDP, gamma: float | None = None, horizon: int | None = None, weights: Any = None) -> Solution:
    """Solve the paper's linear programs with HiGHS: (2) and (3), or with a horizon (8) and (9).

    `weights` is ξ: positive, by `[[period,] state]`, and uniform with a sum of 1 per period by default.

    >>> from spdstream.mdp.systems import forest
    >>> solve_lp(forest(), gamma=0.9).values.round(3).tolist()
    [26.244, 29.484, 33.484]
    """
    gamma, periods = discount(gamma, horizon), horizon or 1
    shape = (model.n_states,) if horizon is None else (horizon, model.n_states)
    start = np.broadcast_to(np.asarray(1 / model.n_states if weights is None else weights, float), shape)
    if not (start > 0).all():
        raise ValueError("weights must all be positive")
    leaving = sparse.kron(sparse.eye_array(start.size), np.ones((model.n_actions, 1)))
    arriving = sparse.kron(sparse.eye_array(periods, k=0 if horizon is None else 1), model.transitions)
    # The occupancies are the variables, and the values are the multipliers of their flow constraints.
    result = linprog(
        -np.tile(model.rewards.ravel(), periods),
        A_eq=(leaving - gamma * arriving).T,
        b_eq=start.ravel(),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if result.status != 0:
        raise ArithmeticError(f"the linear program was not solved: {result.message}")
    occupancy = result.x.reshape(*shape, model.n_actions)
    return Solution(-result.eqlin.marginals.reshape(shape), occupancy, occupancy.argmax(axis=-1), -float(result.fun))
