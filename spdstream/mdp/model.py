"""A Markov decision process whose transitions and rewards are known."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spdstream.policy import Policy


class MDP:
    """States and actions are 0-based integers, and every action is open in every state.

    Parameters
    ----------
    transitions
        An array `[state, action, next state]`, or a SciPy sparse matrix with row `state * n_actions + action`.
    rewards
        Mean rewards: an array `[state, action]`, or one shaped like `transitions`.
    start
        The distribution of first states. Uniform by default.
    terminal
        States that end an episode. They earn nothing and are never left, whatever their rows say.
    bernoulli
        Whether a sampled reward is 1 with the probability of its mean and else 0, rather than the mean itself.

    >>> machine = MDP([[[0.9, 0.1], [1, 0]], [[0, 1], [1, 0]]], [[1, 0], [0.2, 0]])
    >>> machine.n_states, machine.n_actions
    (2, 2)
    """

    def __init__(
        self, transitions: Any, rewards: Any, start: Any = None, terminal: Iterable[int] = (), bernoulli: bool = False
    ) -> None:
        matrix = _flat(transitions, "transitions")
        pairs, self.n_states = matrix.shape
        self.n_actions = pairs // self.n_states
        self.bernoulli = bernoulli
        self.terminal = np.zeros(self.n_states, bool)
        self.terminal[self._indices(list(terminal), self.n_states, "terminal state")] = True
        ended = np.repeat(self.terminal, self.n_actions)
        if ended.any():
            stay = sparse.csr_array((ended * 1.0, (np.arange(pairs), np.arange(pairs) // self.n_actions)), matrix.shape)
            matrix = sparse.csr_array(sparse.diags_array(1.0 - ended) @ matrix + stay)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        sums = matrix.sum(axis=1)
        if not (np.abs(sums - 1) < 1e-6).all() or matrix.data.min() < 0:
            raise ValueError("the transition probabilities of each state and action must be ≥ 0 and sum to 1")
        self._pair = np.repeat(np.arange(pairs), np.diff(matrix.indptr))
        matrix.data /= sums[self._pair]
        self.transitions = matrix

        self._outcome_reward = self._per_outcome(rewards) * ~ended[self._pair]
        expected = np.bincount(self._pair, matrix.data * self._outcome_reward, pairs)
        self.rewards = expected.reshape(self.n_states, self.n_actions)
        start = ~self.terminal if start is None else start
        self.start = np.asarray(start, float)
        if self.start.shape != (self.n_states,) or not self.start.min() >= 0 or not self.start.sum() > 0:
            raise ValueError("start must give each state a weight ≥ 0")
        self.start = self.start / self.start.sum()

    def _per_outcome(self, rewards: Any) -> np.ndarray:
        if not sparse.issparse(rewards) and np.shape(rewards) == (self.n_states, self.n_actions):
            values = np.asarray(rewards, float).ravel()[self._pair]
        elif (table := _flat(rewards, "rewards")).shape == self.transitions.shape:
            values = np.asarray(table[self._pair, self.transitions.indices]).ravel()
        else:
            raise ValueError("rewards must be [state, action], or shaped like transitions")
        if not np.isfinite(values).all() or (self.bernoulli and not 0 <= values.min() <= values.max() <= 1):
            raise ValueError("rewards must be finite, and from 0 to 1 if they are Bernoulli means")
        return values

    @staticmethod
    def _indices(values: Any, size: int, what: str) -> np.ndarray:
        indices = np.asarray(values)
        if indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= size):
            raise ValueError(f"each {what} must be an integer from 0 to {size - 1}")
        return indices.astype(np.int64)

    @property
    def reward_range(self) -> tuple[float, float]:
        """The least and most that one sample can earn."""
        return (0.0, 1.0) if self.bernoulli else (float(self._outcome_reward.min()), float(self._outcome_reward.max()))

    def normalized(self) -> "MDP":
        """The same problem as the paper needs it: rewards from 0 to 1, and terminal states that merely absorb."""
        low, high = self.reward_range
        rewards = self.transitions.copy()
        rewards.data = (self._outcome_reward - low) / ((high - low) or 1.0)
        return MDP(self.transitions, rewards, self.start, bernoulli=self.bernoulli)

    @cached_property
    def _cumulative(self) -> np.ndarray:
        total = np.cumsum(self.transitions.data)
        before = np.concatenate([[0], total])[self.transitions.indptr[:-1]]
        return self._pair + (total - before[self._pair]).clip(max=1)

    def sample(self, states: Any, actions: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The paper's sampling oracle, for arrays of states and actions: next states and rewards."""
        pair = self._indices(states, self.n_states, "state") * self.n_actions
        pair = pair + self._indices(actions, self.n_actions, "action")
        outcome = np.searchsorted(self._cumulative, pair + rng.random(pair.shape), side="right")
        outcome = np.minimum(outcome, self.transitions.indptr[pair + 1] - 1)
        reward = self._outcome_reward[outcome]
        drawn = (rng.random(pair.shape) < reward) * 1.0 if self.bernoulli else reward
        return self.transitions.indices[outcome].astype(np.int64), drawn

    def table(self, policy: Any, horizon: int | None = None) -> np.ndarray:
        """A policy as probabilities `[period, state, action]`, with one period if there is no horizon.

        `policy` is a `Policy`, integer actions `[[period,] state]`, or probabilities `[[period,] state, action]`.
        """
        shape = (horizon or 1, self.n_states, self.n_actions)
        if isinstance(policy, Policy):
            table = np.zeros((policy.horizon or 1, *shape[1:]))
            for period, state in np.ndindex(table.shape[:2]):
                shares = policy.probabilities(state, period)
                actions = self._indices(list(shares), self.n_actions, "action")
                table[period, state, actions] = list(shares.values())
        else:
            table = np.asarray(policy)
            if table.dtype.kind in "iu" and table.shape in (shape[1:2], shape[:2]):
                table = np.eye(self.n_actions)[self._indices(table, self.n_actions, "action")]
        if table.shape not in (shape, shape[1:], (1, *shape[1:])):
            raise ValueError(f"the policy has shape {table.shape}, which does not fit {shape}")
        if table.min() < 0 or not np.allclose(table.sum(axis=-1), 1):
            raise ValueError("the policy's probabilities in each state must be ≥ 0 and sum to 1")
        return np.broadcast_to(table / table.sum(axis=-1, keepdims=True), shape)


def _flat(table: Any, name: str) -> sparse.csr_array:
    if not sparse.issparse(table):
        table = np.asarray(table, float)
        if table.ndim != 3 or table.shape[0] != table.shape[2]:
            raise ValueError(f"{name} has shape {table.shape}, which does not fit [state, action, next state]")
        table = table.reshape(-1, table.shape[2])
    if not min(table.shape) or table.shape[0] % table.shape[1]:
        raise ValueError(f"{name} needs one row per state and action, and one column per state")
    return sparse.csr_array(table, dtype=float, copy=True)
