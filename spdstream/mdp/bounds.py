"""The sample counts of Theorems 3 to 8.

The theorems give orders of growth, not constants. These functions take the unknown constant as 1, so
they compare problems with each other; they do not say how many samples are enough.
"""

import math

from spdstream.data.limits import positive_setting, whole_setting
from spdstream.mdp.exact import discount


def _common(n_states: int, n_actions: int, accuracy: float, delta: float, reward_max: float) -> float:
    whole_setting("n_states", n_states, 1)
    whole_setting("n_actions", n_actions, 1)
    if positive_setting("delta", delta) >= 1:
        raise ValueError("delta must be below 1")
    ratio = positive_setting("reward_max", reward_max) / positive_setting("the accuracy", accuracy)
    return (n_actions * ratio) ** 2 * math.log(1 / delta)


def _effective_horizon(gamma: float | None, horizon: int | None) -> float:
    if gamma is not None and horizon is not None:
        raise ValueError("the theorems take gamma or a horizon, not both")
    rate = discount(gamma, horizon)
    return horizon or 1 / (1 - rate)


def samples_for_gap(
    n_states: int,
    n_actions: int,
    epsilon: float,
    delta: float,
    gamma: float | None = None,
    horizon: int | None = None,
    reward_max: float = 1.0,
) -> float:
    """The order of samples for a duality gap of ε with probability 1 − δ (Theorems 3 and 6)."""
    steps = _effective_horizon(gamma, horizon)
    size = n_states**4 * steps**2 if horizon else n_states**3 * reward_max**2 * steps**4
    return size * _common(n_states, n_actions, epsilon, delta, reward_max)


def samples_for_policy(
    n_states: int,
    n_actions: int,
    epsilon: float,
    delta: float,
    gamma: float | None = None,
    horizon: int | None = None,
    reward_max: float = 1.0,
) -> float:
    """The order of samples for an absolute-ε-optimal policy with probability 1 − δ (Theorems 4 and 7)."""
    size = n_states**4 * _effective_horizon(gamma, horizon) ** 6
    return size * _common(n_states, n_actions, epsilon, delta, reward_max)


def samples_for_recovery(
    n_states: int,
    n_actions: int,
    discrimination: float,
    delta: float,
    gamma: float | None = None,
    horizon: int | None = None,
    reward_max: float = 1.0,
) -> float:
    """The order of samples for rounding to give π* with probability 1 − δ (Theorems 5 and 8)."""
    size = n_states**4 * n_actions**2 * _effective_horizon(gamma, horizon) ** (6 if horizon else 4)
    return size * _common(n_states, n_actions, discrimination, delta, reward_max)
