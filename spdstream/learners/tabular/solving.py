"""Solves the counted model and describes the result as a snapshot's parts."""

import math
import time
from dataclasses import dataclass

import numpy as np

from spdstream.learners.budgets import Budget
from spdstream.learners.tabular.chain import Chain, next_values, step_matrix
from spdstream.learners.tabular.exploration import Exploration
from spdstream.learners.tabular.linear import LinearSolver
from spdstream.learners.tabular.saddle import FixedPoint, Saddle, StartingPoint
from spdstream.policy.snapshot import BudgetUse, Solve

_SEARCH_SHARE = 0.7  # of a time limit; the rest goes to the result's values and occupancy
_FEW_STATES = 200
_STEPS_SLACK = 1e4  # the steps stop at a residual that many times the solve's


@dataclass
class SolvedPolicy:
    """Arrays have one row per period. `policy` is before exploration; `values` and `visits` are after."""

    solution: FixedPoint
    unpriced_values: np.ndarray
    policy: np.ndarray
    values: np.ndarray
    visits: np.ndarray
    prices: np.ndarray
    budgets: tuple[BudgetUse, ...]
    report: Solve


def as_it_stands(saddle: Saddle, iterate: StartingPoint) -> SolvedPolicy:
    """The iterate itself, with how far it is from the saddle point."""
    model, horizon, values = saddle.model, saddle.horizon, iterate.values
    periods, visits = range(len(values)), model.per_state(iterate.occupancy)
    errors = np.array([saddle.sweep(next_values(values, k, horizon), k).value for k in periods]) - values
    inflow = np.zeros_like(visits)
    inflow[0] = model.start
    for period in periods[:-1] if horizon else periods:
        arriving = step_matrix(model, saddle.gamma * iterate.occupancy[period]).T @ np.append(np.ones(model.size), 0)
        inflow[period + bool(horizon)] += arriving[:-1] + arriving[-1] * model.start
    error = float(np.abs(errors).max())
    settled = saddle.is_settled(error / _STEPS_SLACK, values)
    report = Solve(settled, error, float(np.abs(inflow - visits).sum()), abs(float((visits * errors).sum())))
    solution = FixedPoint([saddle.as_it_stands(iterate, period) for period in periods], values, error, settled)
    return SolvedPolicy(solution, values, iterate.policy, values, visits, iterate.prices, (), report)


def solve(
    saddle: Saddle,
    exploration: Exploration,
    budgets: list[Budget],
    iterate: StartingPoint,
    settled: int,
    seconds: float,
) -> SolvedPolicy:
    """From the iterate, whose periods from `settled` on need no solving."""
    model, began = saddle.model, time.monotonic()
    solver = LinearSolver(began + _SEARCH_SHARE * seconds)
    if saddle.horizon and not budgets:
        solution = free = saddle.solve_periods(solver, iterate, settled)
    else:
        # A handful of rows can have two fixed points. A fixed start picks the same one in whatever order they came.
        cold = seconds == math.inf and model.size <= _FEW_STATES
        solution = free = saddle.solve(solver, None if cold else iterate.values)
    policy, prices, converged = free.policy, np.zeros(len(budgets)), free.converged
    uses: tuple[BudgetUse, ...] = ()
    if budgets:
        from spdstream.learners.tabular.pricing import Pricing  # SciPy's optimizers are slow to import

        priced = Pricing(saddle, free, budgets, exploration, solver.deadline).solve()
        solution, policy, prices, uses = priced.solution, priced.policy, priced.prices, priced.uses
        converged = converged and priced.converged

    solver.deadline = time.monotonic() + (1 - _SEARCH_SHARE) * seconds
    served = Chain(model, saddle.gamma, saddle.horizon, exploration.modelled(policy), solver)
    values = served.values(near=free.values)
    visits, flow_residual = served.occupancy()
    converged = converged and (bool(saddle.horizon) or not solver.out_of_time)
    report = Solve(converged, solution.residual, flow_residual, _duality_gap(solution, visits))
    return SolvedPolicy(solution, free.values, policy, values, visits, prices, uses, report)


def _duality_gap(solution: FixedPoint, visits: np.ndarray) -> float:
    """Σ ξ v less the dual objective. While flow balances, that is the occupancy times the Bellman residual."""
    residual = np.array([sweep.value for sweep in solution.sweeps]) - solution.values
    return abs(float((visits * residual).sum()))
