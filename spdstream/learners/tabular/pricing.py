"""Meets budgets by column generation: price the costs, solve, and mix the occupancies found so far."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import rel_entr

from spdstream.learners.budgets import Budget, excess_costs
from spdstream.learners.tabular.chain import Chain, next_values
from spdstream.learners.tabular.exploration import Exploration
from spdstream.learners.tabular.linear import LinearSolver
from spdstream.learners.tabular.saddle import FixedPoint, Saddle, Sweep
from spdstream.policy.snapshot import BudgetUse

_ROUNDS = 200
_STANDARD_ERRORS = 3.0
_TOLERATED_EXCESS, _WIDEST_MARGIN = 0.03, 0.05  # shares of a limit
_TOLERANCE = 1e-7  # of the rewards' range, per decision
_HIGHEST_PRICE = 1e4  # in ranges of the value per range of the cost: what overspending costs the mix


@dataclass
class Priced:
    """The policy that meets the budgets, before exploration, and the priced problem it is best in."""

    policy: np.ndarray
    solution: FixedPoint
    prices: np.ndarray
    uses: tuple[BudgetUse, ...]
    converged: bool


@dataclass
class _Column:
    solution: FixedPoint
    visits: np.ndarray
    objective: float
    excess: np.ndarray


class Pricing:
    """Penalties and temperatures stay those of the problem without budgets, which makes this one convex."""

    def __init__(
        self, saddle: Saddle, free: FixedPoint, budgets: list[Budget], exploration: Exploration, deadline: float
    ) -> None:
        self._saddle, self._model, self._free = saddle, saddle.model, free
        self._budgets, self._exploration, self._deadline = budgets, exploration, deadline
        self._solver = LinearSolver()
        self._excess = excess_costs(budgets, exploration.actions)
        self._cost_scale = np.abs(self._excess).max(axis=1).clip(1e-300)
        self._margins = np.zeros(len(budgets))
        low, high = self._model.reward_range
        self._reward_scale = (high - low) or 1.0

    def solve(self) -> Priced:
        columns = [self._column(self._free)]
        exact = self._search(columns)
        if not self._saddle.caution or not all(use.met for use in exact.uses):
            return exact
        # The counted model is a sample, so true spending scatters around the plan. Plan lower where that matters.
        limits = np.abs([budget.limit for budget in self._budgets])
        scatter = _STANDARD_ERRORS * self._spending_errors(exact) - _TOLERATED_EXCESS * limits
        self._margins = np.clip(self._saddle.caution * scatter, 0, _WIDEST_MARGIN * limits)
        if not self._margins.any():
            return exact
        self._excess += self._margins[:, None]
        for column in columns:
            column.excess += self._margins * column.visits.sum()
        careful = self._search(columns)
        return careful if all(use.met for use in careful.uses) else exact

    def _spending_errors(self, priced: Priced) -> np.ndarray:
        """The standard error of each budget's use, by the delta method."""
        model, gamma, horizon = self._model, self._saddle.gamma, self._saddle.horizon
        chain = Chain(model, gamma, horizon, self._exploration.modelled(priced.policy), self._solver)
        visits, errors = chain.occupancy()[0], []
        weights = visits[:, model.pair_state] * chain.policy / visits.sum()
        for excess, use in zip(self._excess, priced.uses, strict=True):
            to_come = chain.values(earned=self._exploration.mean_cost(priced.policy, excess + use.limit - use.use))
            influence = np.zeros(len(model.target))
            for period, weight in enumerate(weights):
                influence += model.spread(weight) * model.arriving(gamma * next_values(to_come, period, horizon))
            errors.append(np.sqrt((model.variance(influence) / np.maximum(model.count, 1)).sum()))
        return np.array(errors)

    def _search(self, columns: list[_Column]) -> Priced:
        prices = np.zeros(len(self._budgets))
        shares, converged = np.ones(1), bool((columns[0].excess <= 0).all())
        slack = _TOLERANCE * self._reward_scale * columns[0].visits.sum()
        for _ in range(0 if converged else _ROUNDS):
            shares, prices = self._best_mix(columns)
            # A policy that overspends is no answer, so the clock only counts once a mix fits.
            fits = (shares @ [column.excess for column in columns] <= 1e-6 * self._cost_scale).all()
            if fits and time.monotonic() >= self._deadline:
                break
            known = max(column.objective - prices @ column.excess for column in columns)
            columns.append(self._column(self._priced(prices, columns[-1].solution)))
            if columns[-1].objective - prices @ columns[-1].excess <= known + slack:
                converged = columns[-1].solution.converged
                break
        mixed = [(float(share), column) for share, column in zip(shares, columns, strict=False) if share > 0]
        return self._mix(mixed, columns[-1].solution if prices.any() else self._free, prices, converged)

    def _priced(self, prices: np.ndarray, near: FixedPoint) -> FixedPoint:
        charge = (prices @ self._excess)[self._model.pair_action] * (1 - self._exploration.rate)
        fixed = self._exploration.mean_cost(np.zeros(len(charge)), prices @ self._excess)
        return self._saddle.solve(self._solver, near.values, partial(self._sweep, charge, fixed))

    def _sweep(self, charge: np.ndarray, fixed: np.ndarray, following: np.ndarray, period: int) -> Sweep:
        """A block in which only the share that does not explore is chosen."""
        model, exploration, frozen = self._model, self._exploration, self._free.sweeps[period]
        q, variance = model.pull(self._saddle.gamma * following)
        chosen = 1 - exploration.modelled_rate
        score = (q - frozen.penalty) * chosen[model.pair_state] - charge
        policy, value = self._saddle.soften(score, frozen.temperature * chosen)
        value += exploration.explored_sum(q - frozen.penalty) - fixed
        flow = exploration.modelled(policy)
        return Sweep(q, variance, frozen.penalty, frozen.temperature, policy, value, flow)

    def _column(self, solution: FixedPoint) -> _Column:
        model, exploration, policy = self._model, self._exploration, solution.policy
        served = exploration.modelled(policy)
        visits, _ = Chain(model, self._saddle.gamma, self._saddle.horizon, served, self._solver).occupancy()
        penalty = np.array([sweep.penalty for sweep in solution.sweeps])
        temperature = np.array([sweep.temperature for sweep in solution.sweeps]) * (1 - exploration.modelled_rate)
        earned = model.per_state(served * (model.reward - penalty))
        earned -= temperature * model.per_state(rel_entr(policy, model.logged))
        excess = [(visits * exploration.mean_cost(policy, costs)).sum() for costs in self._excess]
        return _Column(solution, visits, float((visits * earned).sum()), np.array(excess))

    def _best_mix(self, columns: list[_Column]) -> tuple[np.ndarray, np.ndarray]:
        """The best shares of the columns and the budgets' prices. Overspending is allowed, at a high price."""
        decisions, budgets = columns[0].visits.sum(), len(self._budgets)
        gain = np.array([column.objective - columns[0].objective for column in columns])
        excess = np.array([column.excess / self._cost_scale for column in columns]).T
        from scipy.optimize import linprog  # slow to import, and only budgets need it

        result = linprog(
            np.append(-gain / (self._reward_scale * decisions), np.full(budgets, _HIGHEST_PRICE)),
            A_ub=np.hstack([excess / decisions, -np.eye(budgets)]),
            b_ub=np.zeros(budgets),
            A_eq=[[1.0] * len(columns) + [0.0] * budgets],
            b_eq=[1.0],
        )
        if result.status != 0:
            raise ArithmeticError(f"the budgets could not be priced: {result.message}")
        prices = np.maximum(-result.ineqlin.marginals, 0) * self._reward_scale / self._cost_scale
        return result.x[: len(columns)], prices

    def _mix(self, mixed: list[tuple[float, _Column]], last: FixedPoint, prices: np.ndarray, converged: bool) -> Priced:
        state = self._model.pair_state
        visits = np.sum([share * column.visits for share, column in mixed], axis=0)
        occupancy = np.sum([share * c.visits[:, state] * c.solution.policy for share, c in mixed], axis=0)
        policy = np.divide(occupancy, visits[:, state], out=last.policy, where=visits[:, state] > 1e-200)
        excess = np.sum([share * column.excess for share, column in mixed], axis=0) / visits.sum()
        met = excess <= 1e-6 * self._cost_scale
        uses = tuple(
            BudgetUse(budget.name, budget.limit, budget.limit + float(over), float(price) if fits else None, bool(fits))
            for budget, over, price, fits in zip(self._budgets, excess - self._margins, prices, met, strict=True)
        )
        return Priced(policy, last, prices, uses, converged)
