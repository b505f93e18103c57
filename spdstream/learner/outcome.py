"""Solves the counted model and describes the result as a snapshot's parts."""

import time
from dataclasses import dataclass

import numpy as np

from spdstream.counted.chain import Chain
from spdstream.counted.linear import LinearSolver
from spdstream.learner.budgets import Budget
from spdstream.learner.exploration import Exploration
from spdstream.learner.pricing import Pricing
from spdstream.learner.saddle import Saddle, Solution
from spdstream.snapshot import BudgetUse, Solve

_SEARCH_SHARE = 0.7  # of a time limit; the rest goes to the result's values and occupancy


@dataclass
class Outcome:
    """Arrays have one row per period. `policy` is before exploration; `values` and `visits` are after."""

    solution: Solution
    unpriced_values: np.ndarray
    policy: np.ndarray
    values: np.ndarray
    visits: np.ndarray
    prices: np.ndarray
    budgets: tuple[BudgetUse, ...]
    report: Solve


def solve(
    saddle: Saddle, exploration: Exploration, budgets: list[Budget], start: np.ndarray | None, seconds: float
) -> Outcome:
    model, began = saddle.model, time.monotonic()
    solver = LinearSolver(began + _SEARCH_SHARE * seconds)
    solution = free = saddle.solve(solver, start)
    policy, prices, converged = free.policy, np.zeros(len(budgets)), free.converged
    uses: tuple[BudgetUse, ...] = ()
    if budgets:
        priced = Pricing(saddle, free, budgets, exploration, solver.deadline).solve()
        solution, policy, prices, uses = priced.solution, priced.policy, priced.prices, priced.uses
        converged = converged and priced.converged

    solver.deadline = time.monotonic() + (1 - _SEARCH_SHARE) * seconds
    served = Chain(model, saddle.gamma, saddle.horizon, exploration.modelled(policy), solver)
    values = served.values(near=free.values)
    visits, flow_residual = served.occupancy()
    converged = converged and (bool(saddle.horizon) or not solver.out_of_time)
    report = Solve(converged, solution.residual, flow_residual, _duality_gap(solution, visits))
    return Outcome(solution, free.values, policy, values, visits, prices, uses, report)


def _duality_gap(solution: Solution, visits: np.ndarray) -> float:
    """Σ ξ v less the dual objective. While flow balances, that is the occupancy times the Bellman residual."""
    residual = np.array([sweep.value for sweep in solution.sweeps]) - solution.values
    return abs(float((visits * residual).sum()))
