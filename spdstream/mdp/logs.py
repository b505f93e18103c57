"""Logs of a known model under a given behaviour."""

from typing import Any

import numpy as np

from spdstream.mdp.model import MDP

Log = dict[str, np.ndarray]


def draw_actions(table: np.ndarray, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    edges = table[states].cumsum(axis=1)
    return (edges <= rng.random((len(states), 1)) * edges[:, -1:]).sum(axis=1)


def trajectories(model: MDP, policy: Any, size: int, rng: np.random.Generator, length: int = 200) -> Log:
    """`size` transitions in the order they happened. A run restarts when it ends, and every `length` steps."""
    table, runs = model.table(policy)[0], -(-size // length)
    states = rng.choice(model.n_states, runs, p=model.start)
    steps = []
    for _ in range(length):
        actions = draw_actions(table, states, rng)
        following, rewards = model.sample(states, actions, rng)
        done = model.terminal[following]
        steps.append((states, actions, following, rewards, done))
        states = following.copy()
        if done.any():
            states[done] = rng.choice(model.n_states, done.sum(), p=model.start)
    columns = (np.stack(column, axis=1).ravel()[:size] for column in zip(*steps, strict=True))
    return dict(zip(("state", "action", "next_state", "reward", "done"), columns, strict=True))


def uniform_samples(model: MDP, size: int, rng: np.random.Generator) -> Log:
    """Transitions from pairs drawn uniformly, as the paper assumes."""
    states, actions = rng.integers(model.n_states, size=size), rng.integers(model.n_actions, size=size)
    following, rewards = model.sample(states, actions, rng)
    return {"state": states, "action": actions, "next_state": following, "reward": rewards}
