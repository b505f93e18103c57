"""The policy that explorers follow: value iteration on an exploration bonus.

It heads for the pairs that may yet turn out to be their state's best.
"""

import numpy as np
from scipy import sparse

from spdstream.learners.tabular.chain import next_values
from spdstream.learners.tabular.model import EmpiricalModel

_SWEEPS = 100
_FORESIGHT = 0.95  # the most that a later sample counts, for each step to it


def optimistic_policy(
    model: EmpiricalModel, gamma: float, horizon: int | None, values: np.ndarray, untried_chance: np.ndarray
) -> np.ndarray:
    """By period and pair. `values` are the cautious policy's, and `untried_chance` is by state.

    This solves the counted model with another reward: what one more sample of each pair promises to teach.
    """
    starts, state, discount = model.pair_starts[:-1], model.pair_state, min(gamma, _FORESIGHT)
    shape = len(model.count), model.size + 2
    successors = sparse.csr_array(
        (model.probability * model.relative_discount, model.target, model.successor_starts.astype(np.int32)), shape
    )
    bonus_values, policy = np.zeros(values.shape), np.empty((len(values), len(model.count)))
    for period in reversed(range(len(values))):
        bonus, untried = _exploration_bonuses(
            model, values[period], gamma * next_values(values, period, horizon), untried_chance
        )
        for _ in range(1 if horizon else _SWEEPS):
            later = next_values(bonus_values, period, horizon)
            # A state never acted in is as promising as any, and an ending teaches nothing more.
            score = bonus + discount * (successors @ np.append(later, [later.max(), 0]))
            best = np.maximum.reduceat(score, starts)
            bonus_value = np.maximum(best, (untried + discount * later.mean()) * (untried > 0))
            change, bonus_values[period] = bonus_value - bonus_values[period], bonus_value
            if np.ptp(change) <= 1e-3 * (1 - discount) * bonus_value.mean():
                break
        # Near ties are shared, so that one snapshot does not spend all its explorers on one action.
        width = 0.3 * np.maximum.reduceat(bonus, starts) + 0.1 * (1 - discount) * best + 1e-300
        weight = np.exp((score - best[state]) / width[state])
        policy[period] = weight / model.per_state(weight)[state]
    return policy


def _exploration_bonuses(
    model: EmpiricalModel, value: np.ndarray, later: np.ndarray, untried_chance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What a sample is worth: of each pair, and of each state's untried actions, which is 0 where it has none.

    A pair with N samples, an error e and a gap g to the state's value promises (e / N) / (1 + g²/e²)^1.5.
    """
    (low, high), state, samples = model.reward_range, model.pair_state, np.maximum(model.count, 1)
    value_range = high - low + float(np.sqrt(model.start @ (later - model.start @ later) ** 2)) or 1.0
    q, variance = model.pull(later)
    log_noise = variance @ samples / max((samples - 1).sum(), 1)
    noise = (model.per_state(variance * samples) + 2 * log_noise) / (model.per_state(samples - 1) + 2)
    # The standard error, plus what one unseen outcome could be worth.
    error = np.sqrt((variance * samples + 2 * noise[state]) / (samples * (samples + 1))) + value_range / samples**1.5
    gap, traffic = np.maximum(value[state] - q, 0), np.sqrt(model.start * model.size)
    return traffic[state] * error / samples / (
        1 + (gap / error) ** 2
    ) ** 1.5, 2 * value_range * traffic * untried_chance
