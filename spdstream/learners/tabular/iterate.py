"""The running values and occupancies, kept in step with the counts."""

import time

import numpy as np

from spdstream.data.arrays import grown
from spdstream.learners.budgets import Budget, excess_costs
from spdstream.learners.tabular import steps
from spdstream.learners.tabular.counts import Counts
from spdstream.learners.tabular.model import EmpiricalModel
from spdstream.learners.tabular.saddle import StartingPoint, steps_left
from spdstream.learners.tabular.solving import SolvedPolicy
from spdstream.learners.tabular.tables import NONE, NumberedRows
from spdstream.runtime.compiled import kernel, nonnegative
from spdstream.runtime.storage import StateDict

_LEAST_SAMPLES_TO_PREDICT = 30
_STATES_FETCHED_TOGETHER = 24
_MOST_ROUNDS = 5000  # on the same data, as penalties can keep a few rows going round in circles
_MOST_STEPS = 1e4  # decisions within a look-ahead, for the box that holds the running values
_SETTLED = 1e-9  # of the largest reward


class RunningIterate:
    """The values v and occupancies λ that the online steps move, in arrays that grow with the counts."""

    # For `refine`: the transitions that its rounds began at, how many are left, and the states left in this round.
    _refining, _rounds_left, _round = -1, 0, np.empty(0, np.int32)

    def __init__(
        self, counts: Counts, gamma: float, horizon: int | None, caution: float, budgets: list[Budget]
    ) -> None:
        self._counts, self._budgets, self._caution = counts, budgets, caution
        self._prices = np.zeros(len(budgets))
        settings, periods = np.zeros(1, steps.SETTINGS), np.zeros(horizon or 1, steps.PERIOD)
        settings["gamma"], settings["caution"] = 1.0 if counts.by_time else gamma, caution
        periods["steps"] = _MOST_STEPS if counts.by_time else steps_left(gamma, horizon)
        periods["following"] = [*range(1, horizon), NONE] if horizon else 0
        states, pairs = (np.zeros((0, len(periods)), dtype) for dtype in (steps.STATE_ITERATE, steps.PAIR_ITERATE))
        cursors = np.empty(_STATES_FETCHED_TOGETHER, np.int32)
        self._arrays = steps.Iterate(settings, periods, states, pairs, np.empty(0), np.empty((6, 0)), cursors)

    @property
    def arrays(self) -> steps.Iterate:
        """The iterate, with room for everything that the count tables can hold."""
        arrays, tables = self._arrays, self._counts.tables
        if len(arrays.states) < len(tables.states) or len(arrays.pairs) < len(tables.pairs):
            self._arrays = arrays._replace(
                states=grown(arrays.states, len(tables.states)), pairs=grown(arrays.pairs, len(tables.pairs))
            )
        if len(arrays.charge) < len(self._counts.actions):
            self._charge_actions()
        return self._arrays

    def step_each(self, rows: NumberedRows) -> None:
        """Count the rows, with a step after each."""
        pair = np.empty(1, np.int32)
        self._counts.feed(
            len(rows.state), lambda row: steps.step_rows(self._counts.tables, self.arrays, rows, row, pair)
        )

    def step_once(self, touched: np.ndarray) -> None:
        """One step on each pair that occurs in `touched`."""
        pairs = _distinct(touched, len(self._counts.pairs))
        states = _distinct(self._counts.pairs["state"][pairs], len(self._counts.states))
        steps.step_pairs(self._counts.tables, self.arrays, pairs, states)

    def refine(self, seconds: float) -> bool:
        """Step on the states with the largest residuals first, for about that long. Returns whether any is left."""
        counts, deadline = self._counts, time.monotonic() + seconds
        if self._refining != counts.transitions:
            self._refining, self._rounds_left = counts.transitions, _MOST_ROUNDS
        self.update_caution()
        at_once = 1 + 20_000 * len(counts.states) // max(len(counts.pairs) * len(self.arrays.periods), 1)
        while len(self._round) or self._begin_round():
            states, self._round = self._round[:at_once], self._round[at_once:]
            steps.step_states(counts.tables, self.arrays, states, np.empty(len(counts.actions), np.int32))
            if time.monotonic() >= deadline:
                return True
        return False

    def starting_point(self, model: EmpiricalModel) -> StartingPoint:
        pairs, states = self.arrays.pairs[model.pair_ids].T, self.arrays.states[model.state_ids].T
        return StartingPoint(
            *(np.ascontiguousarray(pairs[name]) for name in ("q", "variance", "probability", "occupancy")),
            states["value"].copy(),
            self._prices,
        )  # type: ignore[call-arg]

    def update_caution(self) -> float:
        """The caution that steps use from now on. Faded counts understate their evidence, by up to half."""
        half_life = float(self._counts.tables.totals["half_life"][0])
        oldest_weight = 0.5 ** (self._counts.transitions / half_life) if half_life else 1.0
        caution = self._arrays.settings["caution"] = self._caution * ((1 + oldest_weight) / 2) ** 0.5
        return caution

    def standard_errors(self, rows: NumberedRows) -> tuple[np.ndarray, np.ndarray]:
        pairs, errors = np.full(len(rows.state), NONE, np.int32), np.empty(len(rows.state))
        if len(self._counts.pairs):
            steps.standard_errors(self._counts.tables, self.arrays, rows, _LEAST_SAMPLES_TO_PREDICT, pairs, errors)
        return pairs[pairs != NONE], errors[pairs != NONE]

    def adopt(self, model: EmpiricalModel, outcome: SolvedPolicy) -> None:
        """Move to where the solver ended."""
        states, pairs, periods = self.arrays.states, self.arrays.pairs, self.arrays.periods
        sweeps, values = outcome.solution.sweeps, outcome.solution.values
        variance = np.array([sweep.variance for sweep in sweeps])
        states["inflow"] = 0
        states["value"][model.state_ids] = values.T
        states["weight"][model.state_ids] = model.visits[:, None]
        pairs["q"][model.pair_ids] = np.array([sweep.q for sweep in sweeps]).T
        pairs["variance"][model.pair_ids] = variance.T
        pairs["samples"][model.pair_ids] = model.count[:, None]
        pairs["probability"][model.pair_ids] = outcome.policy.T
        pairs["occupancy"][model.pair_ids] = (outcome.visits[:, model.pair_state] * outcome.policy).T
        periods["spread"] = (variance * model.count).sum(axis=1)
        periods["freedom"] = np.maximum(model.count - 1, 0).sum()
        periods["weighted_value"] = (values * model.visits).sum(axis=1)
        periods["weight"] = model.visits.sum()
        steps.push_anew(self._counts.tables, self.arrays)
        self._prices = outcome.prices
        if outcome.report.converged:
            self._refining, self._rounds_left, self._round = self._counts.transitions, 0, self._round[:0]
        self._charge_actions()

    def dump(self) -> StateDict:
        arrays = self.arrays
        return {
            "prices": self._prices,
            "periods": arrays.periods,
            "states": arrays.states[: len(self._counts.states)],
            "pairs": arrays.pairs[: len(self._counts.pairs)],
        }

    def restore(self, tree: StateDict) -> None:
        self._prices[:] = tree["prices"]
        arrays = self.arrays
        arrays.states[: len(self._counts.states)] = tree["states"]
        arrays.pairs[: len(self._counts.pairs)] = tree["pairs"]
        for name in ("spread", "freedom", "weighted_value", "weight"):
            arrays.periods[name] = tree["periods"][name]

    def _begin_round(self) -> bool:
        """A round is the states whose residual is at least a tenth of the mean."""
        counts, totals = self._counts, self._counts.tables.totals[0]
        if self._rounds_left and len(counts.pairs):
            steps.measure_residuals(counts.tables, self.arrays, residuals := np.zeros(len(counts.states)))
            least = max(residuals.mean() / 10, _SETTLED * max(-totals["reward_min"], totals["reward_max"]))
            states = np.flatnonzero(residuals > least)
            self._round = states[np.argsort(-residuals[states], kind="stable")].astype(np.int32)
        self._rounds_left = self._rounds_left - 1 if len(self._round) else 0
        return len(self._round) > 0

    def _charge_actions(self) -> None:
        charge = self._prices @ excess_costs(self._budgets, self._counts.actions.shown)
        self._arrays.settings["charge_min"] = charge.min(initial=0)
        self._arrays.settings["charge_max"] = charge.max(initial=0)
        self._arrays = self._arrays._replace(charge=charge, scratch=np.empty((6, len(charge))))


@kernel
def _mark(numbers: np.ndarray, seen: np.ndarray) -> None:
    for number in numbers:
        seen[nonnegative(number)] = True


def _distinct(numbers: np.ndarray, bound: int) -> np.ndarray:
    if len(numbers) * 100 < bound:
        return np.unique(numbers)
    seen = np.zeros(bound, bool)
    _mark(numbers, seen)
    return np.flatnonzero(seen).astype(np.int32)
