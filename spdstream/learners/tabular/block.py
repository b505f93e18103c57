"""The saddle point restricted to one state's value and occupancies, solved exactly."""

import numpy as np

from spdstream.runtime.compiled import inlined, kernel


@inlined
def penalize(
    count: np.ndarray, q: np.ndarray, variance: np.ndarray, log_noise: float, caution: float, penalty: np.ndarray
) -> float:
    """Fill in each action's penalty, and return the state's temperature.

    The penalty is a standard error, plus the winner's curse: the part of a lead over the state's mean that an
    empirical Bayes estimate puts down to chance. Each array is by action.
    """
    spread = freedom = visits = mean = contrast = 0.0
    for action in range(len(count)):
        spread += variance[action] * count[action]
        freedom += max(count[action] - 1, 0.0)
        visits += count[action]
        mean += count[action] * (q[action] - q[0])
    noise, mean = (spread + 2 * log_noise) / (freedom + 2), q[0] + mean / visits
    for action in range(len(count)):
        contrast += count[action] * (q[action] - mean) ** 2
    prior_noise, real_differences = caution**2 * noise, noise / 2 + contrast / visits / 4
    for action in range(len(count)):
        samples = max(count[action], 1.0)  # faded evidence is as thin as one sample, and no thinner
        penalty[action] = caution * np.sqrt((variance[action] * samples + 2 * noise) / ((samples + 1) * samples))
        if prior_noise > 0 and q[action] > mean:
            penalty[action] += (q[action] - mean) * prior_noise / (prior_noise + samples * real_differences)
    return caution / 3 * np.sqrt(noise / max(visits, 1.0))


@inlined
def soften(count: np.ndarray, score: np.ndarray, temperature: float, tie: float, policy: np.ndarray) -> float:
    """Fill in the logged frequencies tilted by `score`, and return the state's value."""
    best = -np.inf
    for action in range(len(count)):
        best = max(best, score[action])
    total = visits = 0.0
    for action in range(len(count)):
        gap = best - score[action]
        if temperature > tie:
            policy[action] = count[action] * np.exp(-gap / temperature) if gap < 700 * temperature else 0.0
        else:  # rounding must not break a tie
            policy[action] = count[action] if gap <= tie else 0.0
        total += policy[action]
        visits += count[action]
    for action in range(len(count)):
        policy[action] /= total
    return best + temperature * np.log(total / visits) if temperature > tie else best


@inlined
def tie_width(low: float, high: float, steps: float) -> float:
    """Scores this close are equal, for rewards from `low` to `high` summed over `steps`."""
    return 1e-9 * (high - low) + 1e-13 * max(abs(low), abs(high)) * steps


@kernel
def penalize_all(
    starts: np.ndarray,
    count: np.ndarray,
    q: np.ndarray,
    variance: np.ndarray,
    log_noise: float,
    caution: float,
    penalty: np.ndarray,
    temperature: np.ndarray,
) -> None:
    for state in range(len(temperature)):
        own = slice(starts[state], starts[state + 1])
        temperature[state] = penalize(count[own], q[own], variance[own], log_noise, caution, penalty[own])


@kernel
def soften_all(
    starts: np.ndarray,
    count: np.ndarray,
    score: np.ndarray,
    temperature: np.ndarray,
    tie: float,
    policy: np.ndarray,
    value: np.ndarray,
) -> None:
    for state in range(len(value)):
        own = slice(starts[state], starts[state + 1])
        value[state] = soften(count[own], score[own], temperature[state], tie, policy[own])
