"""Forecasts a table's lift on the model that is counted from rows that it has not seen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spdstream.data.labels import Label, Labels
from spdstream.data.limits import discount_setting
from spdstream.forecast.clustering import FEW_CLUSTERS, ModelRows, UnitRows, clustered_error
from spdstream.forecast.estimate import FEW_LARGE_REWARDS, LEAST_REWARDS, LEAST_TRANSITIONS, TIED_SHARE, Estimate, Lift
from spdstream.forecast.starts import LEAST_STARTS
from spdstream.learners.tabular.chain import Chain, next_values
from spdstream.learners.tabular.counts import Counts
from spdstream.learners.tabular.linear import LinearSolver
from spdstream.learners.tabular.model import EmpiricalModel
from spdstream.policy import Policy

_THIN = 5  # samples of a pair
_TRAP = 20  # how many times its state's share of the log a thin pair's occupancy may be


class _Solved(NamedTuple):
    """A policy on the counted model. `values` and `unseen`, the share left to the log, are (periods, states)."""

    chain: Chain
    values: np.ndarray
    unseen: np.ndarray
    is_the_log: bool = False

    def importance(self, start: np.ndarray) -> np.ndarray:
        """How far the value from `start` moves with one reward of each pair, as (periods, pairs)."""
        model = self.chain.model
        return self.chain.occupancy(start)[0][:, model.pair_state] * self.chain.policy / model.count

    def later(self, period: int) -> np.ndarray:
        """γ v after a decision in `period`."""
        return self.chain.gamma * next_values(self.values, period, self.chain.horizon)

    @property
    def unseen_share(self) -> float:
        visits = self.chain.occupancy()[0]
        return round(float((visits * self.unseen).sum() / visits.sum()), 9)


def estimate(
    policy: Policy,
    fresh: Counts,
    rarity: float,
    units: UnitRows,
    starts: Sequence[Label] = (),
    baseline: Policy | None = None,
) -> Estimate:
    """`rarity` is how many rows it takes to see the large rewards, and `starts` are the episodes' first states.

    A `baseline` takes the place of the log's usual action.
    """
    seen = fresh.transitions
    if seen < LEAST_TRANSITIONS:
        return Estimate(seen, problem=f"too little data: {seen} fresh transitions, and it takes {LEAST_TRANSITIONS}")
    model = EmpiricalModel(fresh, policy.terminal_states)
    if 2 * np.count_nonzero(model.count < 2) > seen:
        return Estimate(seen, problem="too little data: most pairs of state and action occur only once")
    rewarded = (model.successor_reward != 0) | model.spread(model.reward_noise > 0)
    if model.count @ model.per_pair(model.probability * rewarded) < LEAST_REWARDS:
        return Estimate(seen, problem=f"too little data: under {LEAST_REWARDS} transitions have a reward other than 0")
    if rarity * LEAST_REWARDS > 2 * seen:
        return Estimate(seen, problem=FEW_LARGE_REWARDS)

    horizon, chosen = policy.horizon, _shares(policy, model)
    gamma = model.gamma(discount_setting(policy.snapshot.learner.get("gamma", 1.0 if horizon else None), horizon))
    usual = np.tile(_usual_action(model), (len(chosen), 1)) if baseline is None else _shares(baseline, model)
    own, other, logged = (_solved(model, gamma, horizon, shares) for shares in (chosen, usual, 0 * chosen))
    over_log = _lift(own, logged._replace(is_the_log=True), model.visits, rarity, units)
    if over_log is None:
        return Estimate(seen, problem=FEW_CLUSTERS)
    places = np.array(list(map(Labels(model.states).find, starts)), np.int64)
    first = np.bincount(places[places >= 0], minlength=model.size)
    from_starts = bool(first.sum() >= max(len(starts) / 2, LEAST_STARTS))
    over_usual = _lift(own, other, first if from_starts else model.visits, rarity, units)
    unseen = max(own.unseen_share, other.unseen_share) if baseline else own.unseen_share
    return replace(Estimate.of(seen, over_log, over_usual, unseen), from_starts=from_starts)


def _solved(model: EmpiricalModel, gamma: float, horizon: int | None, chosen: np.ndarray) -> _Solved:
    """What `chosen`, as (periods, pairs), lacks of 1 in a state is left to the logged behaviour."""
    solver = LinearSolver()
    for _ in range(8):
        unseen = np.maximum(1 - model.per_state(chosen), 0)
        chain = Chain(model, gamma, horizon, chosen + unseen[:, model.pair_state] * model.logged, solver)
        visits, _ = chain.occupancy()
        # A thin pair that happened to lead back to itself would hold the policy for 1/(1 − γ) steps.
        held = (visits[:, model.pair_state] * chosen).sum(axis=0) / visits.sum()
        traps = (model.count < _THIN) & (held > _TRAP * model.start[model.pair_state])
        if not traps.any():
            break
        chosen = np.where(traps, 0, chosen)
    return _Solved(chain, chain.values(), unseen)


def _usual_action(model: EmpiricalModel) -> np.ndarray:
    """By pair. Actions share a state if their counts are near the largest, or within its noise."""
    most = np.maximum.reduceat(model.count, model.pair_starts[:-1])[model.pair_state]
    tied = (model.count >= TIED_SHARE * most) | (most - model.count < 2 * np.sqrt(most + model.count))
    return tied * model.count / model.per_state(tied * model.count)[model.pair_state]


def _lift(own: _Solved, baseline: _Solved, starts: np.ndarray, rarity: float, units: UnitRows) -> Lift | None:
    """`starts` counts the times that each state was a start. None if there are too few clusters."""
    start = starts / starts.sum()
    value, other = float(start @ own.values[0]), float(start @ baseline.values[0])
    weights = own.importance(start), baseline.importance(start)
    variance = _sampling_variance(own, baseline, *weights, rarity)
    variance += start @ (own.values[0] - baseline.values[0] - (value - other)) ** 2 / starts.sum()
    rows = units.within(own.chain.model)
    of_policy, of_baseline = _influences(own, weights[0], rows), _influences(baseline, weights[1], rows)
    influence = of_policy * rows.weight - of_baseline * (1 if baseline.is_the_log else rows.weight)
    if not np.allclose(rows.weight, 1):
        # The old rule may have gained by what it knew, so the log is worth what it earned, without weights.
        stands_for = own.chain.model.count[rows.pair] / np.bincount(rows.pair, rows.times)[rows.pair]
        other += float(of_baseline @ (stands_for * (1 - rows.weight))) * baseline.is_the_log
        variance = max(variance, float(((influence * stands_for) ** 2).sum()))
    importance = (weights[0] - weights[1]).sum(axis=0)[rows.pair] * rows.times
    error = clustered_error(variance, influence, importance, rows.unit, units.sampled)
    # Rounding must not pass for a certain gain where every return is the same.
    return None if error is None else Lift(value - other, other, max(error, 1e-9 * max(abs(value), abs(other))))


def _influences(solved: _Solved, by_period: np.ndarray, rows: ModelRows) -> np.ndarray:
    """How far each row's own noise moved a value. `by_period` is that value's importance."""
    model, influence = solved.chain.model, 0 * rows.reward
    discount = np.where(np.isnan(rows.discount), 1, rows.discount / max(solved.chain.gamma, 1e-12))
    for period, weight in enumerate(by_period) if len(influence) else ():
        later = solved.later(period)
        expected = solved.values[period, model.pair_state] if solved.is_the_log else model.pull(later)[0]
        td_error = rows.reward + discount * model.extended(later)[rows.target] - expected[rows.pair]
        influence += weight[rows.pair] * td_error
    return influence * rows.times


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
    own: _Solved, baseline: _Solved, weights: np.ndarray, baseline_weights: np.ndarray, rarity: float
) -> float:
    """The delta method: each transition moves the lift by its weighted TD error, less the same under the baseline."""
    model = own.chain.model
    state, count = model.pair_state, model.count
    reward_weight = (weights - baseline_weights).sum(axis=0)
    influence = model.spread(reward_weight) * model.successor_reward
    advantage, typical = np.zeros(len(count)), np.zeros(len(count))
    for period, (weight, baseline_weight) in enumerate(zip(weights, baseline_weights, strict=True)):
        later, baseline_later = own.later(period), baseline.later(period)
        influence += model.spread(weight) * model.arriving(later)
        influence -= model.spread(baseline_weight) * model.arriving(baseline_later)
        if baseline.is_the_log:  # its frequencies are estimates too, so their error is taken from the state's value
            advantage += baseline_weight * (model.pull(baseline_later)[0] - baseline.values[period, state])
        typical += np.abs(weight - baseline_weight) * np.sqrt(_state_noise(model, model.pull(later)[1]))[state]
    measured = model.variance(influence) + reward_weight**2 * model.reward_noise
    shrunk = (measured * count + 2 * typical**2) / (count + 1)
    return float((count * (shrunk + advantage**2 + reward_weight**2 * _unseen_reward_variance(model, rarity))).sum())


def _unseen_reward_variance(model: EmpiricalModel, rarity: float) -> np.ndarray:
    """By pair: the reward's variance in its state and in the log, as far as its own few rows cannot rule that out."""
    own = model.pull(np.zeros(model.size))[1]
    overall = own @ model.count / model.count.sum()
    of_state = (model.per_state(own * model.count) + rarity * overall) / (model.visits + rarity)
    return np.maximum(of_state[model.pair_state] - own, 0) * rarity / (model.count + rarity)


def _state_noise(model: EmpiricalModel, variance: np.ndarray) -> np.ndarray:
    spread, freedom = model.per_state(variance * model.count), model.per_state(model.count - 1)
    return (spread + 2 * spread.sum() / max(freedom.sum(), 1)) / (freedom + 2)
