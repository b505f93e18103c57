"""Takes the step on every pair until nothing moves: the saddle point of the counted model."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from spdstream.learners.tabular.block import penalize_all, soften_all, tie_width
from spdstream.learners.tabular.chain import next_values, step_matrix
from spdstream.learners.tabular.linear import LinearSolver
from spdstream.learners.tabular.model import EmpiricalModel

_JUMPS = 80
_IMPLICIT_STEPS = 600


class Sweep(NamedTuple):
    """Every block, solved once against the same next values. `flow` is each pair's weight in its
    state's value: its probability, or 0 where the box holds the value.
    """

    q: np.ndarray
    variance: np.ndarray
    penalty: np.ndarray
    temperature: np.ndarray
    policy: np.ndarray
    value: np.ndarray
    flow: np.ndarray


Sweeper = Callable[[np.ndarray, int], Sweep]


class StartingPoint(NamedTuple):
    """The iterate of the online steps, in the model's order, with one row per period."""

    q: np.ndarray
    variance: np.ndarray
    policy: np.ndarray
    occupancy: np.ndarray
    values: np.ndarray
    prices: np.ndarray


@dataclass
class FixedPoint:
    """One sweep and one row of values per period."""

    sweeps: list[Sweep]
    values: np.ndarray
    residual: float
    converged: bool
    settled: int = 0  # under a horizon, the first period that was solved

    @property
    def policy(self) -> np.ndarray:
        return np.array([sweep.policy for sweep in self.sweeps])


def steps_left(gamma: float, horizon: int | None) -> np.ndarray:
    """The discounted number of decisions from each period on."""
    return np.cumsum(gamma ** np.arange(horizon))[::-1] if horizon else np.array([1 / (1 - gamma)])


class Saddle:
    """The penalized problem on the counted model. Its saddle point has, in every state i,

        v(i) = T(i) log Σ_a b(a|i) exp((q(i,a) − penalty(i,a)) / T(i)),   q(i,a) = mean of r + γ v(j),

    where b is the log's frequencies. A sweep works out the right side for all states at once.
    """

    def __init__(self, model: EmpiricalModel, gamma: float, horizon: int | None, caution: float) -> None:
        self.model, self.gamma, self.horizon, self.caution = model, gamma, horizon, caution
        self.steps = steps_left(gamma, horizon)
        self.tie = tie_width(*model.reward_range, float(self.steps[0]))
        self._freedom = max(np.maximum(model.count - 1, 0).sum(), 1.0)

    def sweep(self, following: np.ndarray, period: int) -> Sweep:
        return self._solved(*self.model.pull(self.gamma * following), period)

    def as_it_stands(self, start: StartingPoint, period: int) -> Sweep:
        sweep = self._solved(start.q[period], start.variance[period], period)
        return sweep._replace(policy=start.policy[period], value=start.values[period])

    def is_settled(self, error: float, values: np.ndarray) -> bool:
        low, high = self.model.reward_range
        return error <= 1e-12 * (high - low) + 1e-13 * float(np.abs(values).max())

    def _solved(self, q: np.ndarray, variance: np.ndarray, period: int) -> Sweep:
        model = self.model
        penalty, temperature = np.empty(len(q)), np.empty(model.size)
        log_noise = (variance * model.count).sum() / self._freedom
        penalize_all(model.pair_starts, model.count, q, variance, log_noise, self.caution, penalty, temperature)
        policy, value = self.soften(q - penalty, temperature)
        # The paper's box: the penalty grows with the spread of v, and could otherwise feed on itself.
        floor = model.reward_range[0] * self.steps[period]
        flow = policy * (value >= floor - self.tie)[model.pair_state]
        return Sweep(q, variance, penalty, temperature, policy, np.maximum(value, floor), flow)

    def soften(self, score: np.ndarray, temperature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        policy, value = np.empty(len(score)), np.empty(self.model.size)
        soften_all(self.model.pair_starts, self.model.count, score, temperature, self.tie, policy, value)
        return policy, value

    def solve(
        self, solver: LinearSolver, start: np.ndarray | None = None, sweeper: Sweeper | None = None
    ) -> FixedPoint:
        """The fixed point of `sweeper`, which by default is this saddle's own sweep."""
        if self.horizon:
            values, sweeps = np.zeros((self.horizon, self.model.size)), []
            for period in reversed(range(self.horizon)):
                sweeps.append((sweeper or self.sweep)(next_values(values, period, self.horizon), period))
                values[period] = sweeps[-1].value
            return FixedPoint(sweeps[::-1], values, 0.0, True)
        floor, ceiling = (bound * float(self.steps[0]) for bound in self.model.reward_range)
        value = np.full(self.model.size, floor) if start is None else start[0]
        box = (floor, ceiling) if sweeper is None else (-np.inf, np.inf)
        return self._iterate(lambda following: (sweeper or self.sweep)(following, 0), value, solver, box)

    def solve_periods(self, solver: LinearSolver, start: StartingPoint, settled: int) -> FixedPoint:
        """Backwards from the last period not yet `settled`. Those that there is no time for stay as they stand."""
        values, sweeps, first = start.values.copy(), [], settled
        for period in reversed(range(len(values))):
            if period == settled - 1 and (settled == first or not solver.out_of_time):
                sweeps.append(self.sweep(next_values(values, period, self.horizon), period))
                values[period], settled = sweeps[-1].value, period
            else:
                sweeps.append(self.as_it_stands(start, period))
        edge = max(settled - 1, 0)
        error = np.abs(self.sweep(next_values(values, edge, self.horizon), edge).value - values[edge]).max()
        return FixedPoint(sweeps[::-1], values, float(error) if settled else 0.0, not settled, settled)

    def _iterate(
        self, sweep_at: Callable[[np.ndarray], Sweep], value: np.ndarray, solver: LinearSolver, box: tuple[float, float]
    ) -> FixedPoint:
        """Plain sweeps need about 14/(1 − γ) passes. Instead, jump to where they would lead if the policy
        and the penalties stayed as they are. Penalties do move, so jumps that overshoot are shortened. Where
        that goes round in circles, as it can on a handful of rows, the penalties' slopes are used too.
        """
        model, best = self.model, None
        length, previous, pace, last_error = 1.0, None, 1.0, np.inf
        for jumps in count():
            sweep = sweep_at(value)
            residual = sweep.value - value
            error = float(np.abs(residual).max())
            if best is None or error < best.residual:  # so that running out of time never leaves it worse than `value`
                best = FixedPoint([sweep], value[None], error, self.is_settled(error, value))
            if best.converged or solver.out_of_time or jumps == _JUMPS + _IMPLICIT_STEPS:
                break
            if jumps >= _JUMPS:
                # Implicit steps along dv/dt = residual, which grow into Newton's as the residual falls.
                pace = 1.0 if jumps == _JUMPS else max(pace * (2.0 if error < 1.01 * last_error else 0.2), 0.2)
                value, last_error = (np.clip(value + _implicit_step(sweep_at, value, residual, pace), *box), error)
                continue
            weight = self.gamma * sweep.flow * (sweep.flow > 1e-9)
            jump = solver.solve(step_matrix(model, weight), np.append(residual, 0), 0.1 * (1 - self.gamma))[:-1]
            jump = np.clip(value + jump, *box) - value
            if previous is not None and np.isfinite(box[0]):
                length = _aitken(length, previous, jump)
            value, previous = value + length * jump, jump
        assert best is not None
        return best


def _implicit_step(
    sweep_at: Callable[[np.ndarray], Sweep], value: np.ndarray, residual: np.ndarray, pace: float
) -> np.ndarray:
    """Solve (1/pace − J) step = residual, where J is the residual's Jacobian, by finite differences."""
    nudge = 1e-9 * (float(np.abs(value).max()) + float(np.abs(residual).max()))

    def times(direction: np.ndarray) -> np.ndarray:
        size = nudge / (float(np.abs(direction).max()) or 1.0)
        slope = (sweep_at(value + size * direction).value - value - residual) / size
        return direction * (1 + 1 / pace) - slope

    scale = float(np.abs(residual).max())
    system = LinearOperator((len(value), len(value)), times, dtype=float)
    return gmres(system, residual / scale, rtol=1e-3, restart=40, maxiter=1)[0] * scale


def _aitken(length: float, previous: np.ndarray, jump: np.ndarray) -> float:
    """The share of a jump that would have cancelled the last one's overshoot."""
    change = jump - previous
    turn = float((previous * change).sum())
    return min(max(-length * turn / float((change * change).sum()), 0.02), 1.0) if turn < 0 else 1.0
