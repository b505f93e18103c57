"""Gymnasium's toy-text environments as known models."""

from typing import Any

import numpy as np
from scipy import sparse

from spdstream.mdp.model import MDP


def from_gymnasium(environment: Any) -> MDP:
    """The model in an environment's table `P`. A state that an episode ends in is terminal."""
    inner = getattr(environment, "unwrapped", environment)
    if not hasattr(inner, "P"):
        raise ValueError("the environment has no transition table P, as the toy-text ones have")
    n_states, n_actions = len(inner.P), len(inner.P[0])
    outcomes = [
        (state * n_actions + action, following, probability, reward, done)
        for state in range(n_states)
        for action in range(n_actions)
        for probability, following, reward, done in inner.P[state][action]
        if probability > 0
    ]
    pair, following, probability, reward, done = map(np.array, zip(*outcomes, strict=True))
    shape = (n_states * n_actions, n_states)
    transitions = sparse.csr_array((probability, (pair, following)), shape)
    # Outcomes with the same next state become one, with their mean reward.
    rewards = sparse.csr_array((probability * reward, (pair, following)), shape)
    rewards.data /= transitions.data
    terminal = np.unique(following[done.astype(bool)])
    return MDP(transitions, rewards, getattr(inner, "initial_state_distrib", None), terminal)
