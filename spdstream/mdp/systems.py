"""Simulated systems, for the demo, the tests and the benchmarks."""

import math

import numpy as np
from scipy import sparse

from spdstream.mdp.model import MDP


def garnet(n_states: int, n_actions: int, successors: int = 5, seed: int = 0, reward_seed: int | None = None) -> MDP:
    """A random model: a few random successors per pair, and Bernoulli rewards with uniform random means."""
    rng, pairs = np.random.default_rng(seed), n_states * n_actions
    successors = min(successors, n_states)
    # Sorted draws plus 0, 1, 2, … are distinct, and the shift makes every state equally likely.
    targets = np.sort(rng.integers(n_states - successors + 1, size=(pairs, successors))) + np.arange(successors)
    targets = (targets + rng.integers(n_states, size=(pairs, 1))) % n_states
    shares = rng.dirichlet(np.ones(successors), pairs)
    transitions = sparse.csr_array(
        (shares.ravel(), targets.ravel(), np.arange(pairs + 1) * successors), (pairs, n_states)
    )
    means = (rng if reward_seed is None else np.random.default_rng(reward_seed)).random((n_states, n_actions))
    return MDP(transitions, means, bernoulli=True)


def river_swim(n_states: int = 6) -> MDP:
    """Drifting left (action 0) earns a trifle. Swimming right (1) often fails, but earns 1 at the far end."""
    transitions, rewards = np.zeros((n_states, 2, n_states)), np.zeros((n_states, 2))
    for state in range(n_states):
        left, right = max(state - 1, 0), min(state + 1, n_states - 1)
        transitions[state, 0, left] = 1
        moves = (0, 0.4, 0.6) if state == 0 else (0.4, 0.6, 0) if state == right else (0.05, 0.6, 0.35)
        np.add.at(transitions[state, 1], [left, state, right], moves)
    rewards[0, 0], rewards[-1, 1] = 0.005, 1
    return MDP(transitions, rewards, start=np.eye(n_states)[0])


def forest(n_states: int = 3, wait_reward: float = 4, cut_reward: float = 2, fire: float = 0.1) -> MDP:
    """The MDP Toolbox's example: a forest ages or burns. Action 0 waits, and 1 cuts."""
    transitions, rewards = np.zeros((n_states, 2, n_states)), np.zeros((n_states, 2))
    transitions[np.arange(n_states), 0, np.minimum(np.arange(n_states) + 1, n_states - 1)] = 1 - fire
    transitions[:, 0, 0] += fire
    transitions[:, 1, 0] = 1
    rewards[1:, 1] = 1
    rewards[-1] = wait_reward, cut_reward
    return MDP(transitions, rewards)


def inventory(capacity: int = 40, largest_order: int = 15, mean_demand: float = 6) -> MDP:
    """A shop. The state is its stock, and the action an order that arrives before the day's Poisson demand.

    A unit sells for 8 and costs 3, an order costs 12, and a unit left overnight 0.3. What does not fit is lost.
    """
    transitions = np.zeros((capacity + 1, largest_order + 1, capacity + 1))
    rewards = np.zeros_like(transitions)
    demand = np.array(
        [math.exp(k * math.log(mean_demand) - mean_demand - math.lgamma(k + 1)) for k in range(capacity + 1)]
    )
    for stock, order in np.ndindex(transitions.shape[:2]):
        pool = min(stock + order, capacity)
        sold = np.arange(pool + 1)
        transitions[stock, order, pool - sold] = [*demand[:pool], max(1 - demand[:pool].sum(), 0)]
        rewards[stock, order, pool - sold] = 8 * sold - 3 * order - 12 * (order > 0) - 0.3 * (pool - sold)
    return MDP(transitions, rewards)
