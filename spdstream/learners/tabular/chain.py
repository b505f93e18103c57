"""The Markov chain that a policy makes of the counted model: its values and its occupancy."""

import numpy as np
from scipy import sparse

from spdstream.learners.tabular.linear import LinearSolver
from spdstream.learners.tabular.model import EmpiricalModel
from spdstream.runtime.compiled import kernel


@kernel
def _fill_rows(
    pair_starts: np.ndarray,
    successor_starts: np.ndarray,
    target: np.ndarray,
    probability: np.ndarray,
    weight: np.ndarray,
    row_starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
) -> None:
    size, used = len(pair_starts) - 1, 0
    for state in range(size):
        for pair in range(pair_starts[state], pair_starts[state + 1]):
            if weight[pair] > 0:
                for slot in range(successor_starts[pair], successor_starts[pair + 1]):
                    if target[slot] <= size:
                        columns[used], entries[used] = target[slot], weight[pair] * probability[slot]
                        used += 1
        row_starts[state + 1] = used


def step_matrix(model: EmpiricalModel, weight: np.ndarray) -> sparse.csr_array:
    """Σ_a weight(i, a) P(j | i, a). One more row takes the stand-in for unknown states to the start."""
    size = model.size
    room = int(np.diff(model.successor_starts)[weight > 0].sum()) + size
    starts, columns, entries = np.zeros(size + 2, np.int32), np.empty(room, np.int32), np.empty(room)
    reaching = model.probability * model.relative_discount
    _fill_rows(model.pair_starts, model.successor_starts, model.target, reaching, weight, starts, columns, entries)
    used = starts[-1] = starts[size] + size
    columns[used - size : used], entries[used - size : used] = np.arange(size), model.start
    return sparse.csr_array((entries[:used], columns[:used], starts), shape=(size + 1, size + 1))


class Chain:
    """Arrays have one row per period: `horizon` rows, or a single one without a horizon."""

    def __init__(
        self, model: EmpiricalModel, gamma: float, horizon: int | None, policy: np.ndarray, solver: LinearSolver
    ) -> None:
        self.model, self.gamma, self.horizon, self.policy, self._solver = (model, gamma, horizon, policy, solver)
        self._matrix = None if horizon else self._step(0)

    def _step(self, period: int) -> sparse.csr_array:
        policy = self.policy[period]
        return step_matrix(self.model, np.where(policy > 1e-17, self.gamma * policy, 0.0))

    def values(self, near: np.ndarray | None = None, earned: np.ndarray | None = None) -> np.ndarray:
        """Each state's expected sum of rewards, or of `earned`. If time runs out, it is no worse than `near`."""
        model = self.model
        earned = model.per_state(self.policy * model.reward) if earned is None else earned.copy()
        if self._matrix is not None:
            guess = model.extended(np.zeros(model.size) if near is None else near[0])[:-1]
            residual = np.append(earned[0], 0) + self._matrix @ guess - guess
            return (guess + self._solver.solve(self._matrix, residual))[None, :-1]
        for period in reversed(range(len(earned) - 1)):
            earned[period] += (self._step(period) @ model.extended(earned[period + 1])[:-1])[:-1]
        return earned

    def occupancy(self, start: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """Each state's expected discounted visits from `start`, or the log's states, and their balance's error."""
        start = self.model.start if start is None else start
        if self._matrix is not None:
            source = np.append(start, 0)
            visits = np.maximum(self._solver.solve(self._matrix.T, source), source)
            return visits[None, :-1], float(np.abs(source + self._matrix.T @ visits - visits).sum())
        visits = np.tile(start, (len(self.policy), 1))
        for period in range(len(visits) - 1):
            arriving = self._step(period).T @ np.append(visits[period], 0)
            visits[period + 1] = arriving[:-1] + arriving[-1] * self.model.start
        return visits, 0.0


def next_values(values: np.ndarray, period: int, horizon: int | None) -> np.ndarray:
    """The values that count after a decision in `period`."""
    if horizon is None:
        return values[0]
    return values[period + 1] if period + 1 < horizon else np.zeros(values.shape[1])
