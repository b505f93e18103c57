"""A policy's gain over the logged behaviour, measured on data that it has not seen."""

import math

import numpy as np

from spdstream.data.labels import Labels
from spdstream.data.limits import discount_setting
from spdstream.forecast.estimate import FEW_LARGE_REWARDS, LEAST_REWARDS, LEAST_TRANSITIONS, Z95, Estimate
from spdstream.learners.tabular.chain import Chain, next_values
from spdstream.learners.tabular.counts import Counts
from spdstream.learners.tabular.linear import LinearSolver
from spdstream.learners.tabular.model import EmpiricalModel
from spdstream.policy import Policy

_THIN = 5  # samples of a pair
_TRAP = 20  # how many times its state's share of the log a thin pair's occupancy may be


def estimate(policy: Policy, fresh: Counts, rare: float) -> Estimate:
    """`rare` is how many rows it takes to see the large rewards."""
    seen = fresh.transitions
    if seen < LEAST_TRANSITIONS:
        return Estimate(seen, problem=f"too little data: {seen} fresh transitions, and it takes {LEAST_TRANSITIONS}")
    model = EmpiricalModel(fresh, policy.terminal_states)
    if 2 * np.count_nonzero(model.count < 2) > seen:
        return Estimate(seen, problem="too little data: most pairs of state and action occur only once")
    rewarded = (model.successor_reward != 0) | model.spread(model.reward_noise > 0)
    if model.count @ model.per_pair(model.probability * rewarded) < LEAST_REWARDS:
        return Estimate(seen, problem=f"too little data: under {LEAST_REWARDS} transitions have a reward other than 0")

    if rare * LEAST_REWARDS > 2 * seen:
        return Estimate(seen, problem=FEW_LARGE_REWARDS)
    horizon, solver = policy.horizon, LinearSolver()
    gamma = discount_setting(policy.snapshot.learner.get("gamma", 1.0 if horizon else None), horizon)
    chosen = _shares(policy, model)
    logged = Chain(model, gamma, horizon, np.broadcast_to(model.logged, chosen.shape), solver)
    for _ in range(8):
        unseen = np.maximum(1 - model.per_state(chosen), 0)
        tested = Chain(model, gamma, horizon, chosen + unseen[:, model.pair_state] * model.logged, solver)
        visits, _ = tested.occupancy()
        # A thin pair that happened to lead back to itself would hold the policy for 1/(1 − γ) steps.
        held = (visits[:, model.pair_state] * chosen).sum(axis=0) / visits.sum()
        traps = (model.count < _THIN) & (held > _TRAP * model.start[model.pair_state])
        if not traps.any():
            break
        chosen[:, traps] = 0

    values, logged_values = tested.values(), logged.values()
    value, logged_value = float(model.start @ values[0]), float(model.start @ logged_values[0])
    lift = value - logged_value
    variance = _sampling_variance(tested, visits, values, logged, logged_values, rare)
    variance += model.start @ (values[0] - logged_values[0] - lift) ** 2 / seen
    # Rounding must not pass for a certain gain where every return is the same.
    error = max(math.sqrt(variance), 1e-9 * max(abs(value), abs(logged_value)))
    unseen_share = round(float((visits * unseen).sum() / visits.sum()), 9)
    return Estimate(seen, value, logged_value, lift, lift - Z95 * error, lift + Z95 * error, error, unseen_share)


def _shares(policy: Policy, model: EmpiricalModel) -> np.ndarray:
    """The policy's probability of each pair of the model, by period."""
    actions, places = Labels(model.actions), {}
    shares = np.zeros((policy.horizon or 1, len(model.count)))
    starts, pair_action = model.pair_starts.tolist(), model.pair_action.tolist()
    fallback = policy.snapshot.fallback
    unknown = dict(zip(map(actions.find, fallback.actions), fallback.probabilities, strict=True))
    for period, row in enumerate(shares):
        flat: list[float] = []
        for state, label in enumerate(model.states):
            offered = unknown
            if choice := policy.entry(label, period):
                if choice.actions not in places:
                    places[choice.actions] = [actions.find(action) for action in choice.actions]
                offered = dict(zip(places[choice.actions], choice.probabilities, strict=True))
            flat += [offered.get(action, 0.0) for action in pair_action[starts[state] : starts[state + 1]]]
        row[:] = flat
    return shares


def _sampling_variance(
    tested: Chain, visits: np.ndarray, values: np.ndarray, logged: Chain, logged_values: np.ndarray, rare: float
) -> float:
    """The delta method: each transition moves the lift by its weighted TD error, less the same under the log."""
    model, gamma = tested.model, tested.gamma
    state, count = model.pair_state, model.count
    weights = visits[:, state] * tested.policy / count
    logged_weights = logged.occupancy()[0][:, state] * model.logged / count
    reward_weight = (weights - logged_weights).sum(axis=0)
    influence = model.spread(reward_weight) * model.successor_reward
    advantage, typical = np.zeros(len(count)), np.zeros(len(count))
    for period, (weight, logged_weight) in enumerate(zip(weights, logged_weights, strict=True)):
        later, logged_later = (gamma * next_values(v, period, tested.horizon) for v in (values, logged_values))
        influence += model.spread(weight) * model.extended(later)[model.target]
        influence -= model.spread(logged_weight) * model.extended(logged_later)[model.target]
        # The logged frequencies are estimates too, so their error is taken from the state's value.
        advantage += logged_weight * (model.pull(logged_later)[0] - logged_values[period, state])
        typical += np.abs(weight - logged_weight) * np.sqrt(_state_noise(model, model.pull(later)[1]))[state]
    own = model.variance(influence) + reward_weight**2 * model.reward_noise
    shrunk = (own * count + 2 * typical**2) / (count + 1)
    return float((count * (shrunk + advantage**2 + reward_weight**2 * _unmet_variance(model, rare))).sum())


def _unmet_variance(model: EmpiricalModel, rare: float) -> np.ndarray:
    """By pair: the reward's variance in its state and in the log, as far as its own few rows cannot rule that out."""
    own = model.pull(np.zeros(model.size))[1]
    overall = own @ model.count / model.count.sum()
    of_state = (model.per_state(own * model.count) + rare * overall) / (model.visits + rare)
    return np.maximum(of_state[model.pair_state] - own, 0) * rare / (model.count + rare)


def _state_noise(model: EmpiricalModel, variance: np.ndarray) -> np.ndarray:
    spread, freedom = model.per_state(variance * model.count), model.per_state(model.count - 1)
    return (spread + 2 * spread.sum() / max(freedom.sum(), 1)) / (freedom + 2)
