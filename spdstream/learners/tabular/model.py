"""Counts frozen into flat arrays, in the order of their labels."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from spdstream.data.labels import Label
from spdstream.learners.tabular.counts import Counts
from spdstream.learners.tabular.tables import ARRIVALS_OF_A_TERMINAL
from spdstream.learners.tabular.weighting import pair_keys
from spdstream.runtime.compiled import kernel


@kernel
def _pull_all(
    starts: np.ndarray,
    target: np.ndarray,
    probability: np.ndarray,
    reward: np.ndarray,
    discount: np.ndarray,
    worth: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    for pair in range(len(mean)):
        # Sums are taken around the first outcome, so that equal outcomes give exactly no variance.
        origin = reward[starts[pair]] + discount[starts[pair]] * worth[target[starts[pair]]]
        first = second = 0.0
        for slot in range(starts[pair] + 1, starts[pair + 1]):
            deviation = reward[slot] + discount[slot] * worth[target[slot]] - origin
            first += probability[slot] * deviation
            second += probability[slot] * deviation * deviation
        mean[pair] = origin + first
        variance[pair] = max(second - first * first, 0.0)


class EmpiricalModel:
    """The counted model.

    The `size` states that the log acted in come first. Successor `size` stands for every state that was
    only arrived at a few times, and is worth the mean value. Successor `size + 1` is the end, worth 0.

    A successor's discount is `gamma(γ)` times its `relative_discount`, which is 1 unless the counts are by time.
    Where rows were weighted, `count` is still their number, and the variances are larger by what the weights cost.
    """

    def __init__(self, counts: Counts, known_terminal: Iterable[Label] = ()) -> None:
        known, pairs = counts.tables.states, counts.pairs
        by_label = counts.states.in_order()
        acted = known["first_pair"][by_label] >= 0
        declared = np.isin(by_label, [counts.states.find(label) for label in known_terminal])
        ended = ~acted & (declared | (known["arrivals"][by_label] >= ARRIVALS_OF_A_TERMINAL))
        self.state_ids = by_label[acted]
        self.size = len(self.state_ids)
        self.states = [counts.states.shown[number] for number in self.state_ids.tolist()]
        self.terminal = [counts.states.shown[number] for number in by_label[ended].tolist()]
        place = np.full(len(by_label) + 1, self.size, np.int32)
        place[self.state_ids] = np.arange(self.size)
        place[by_label[ended]] = place[-1] = self.size + 1

        self.action_ids = counts.actions.in_order()
        self.actions = [counts.actions.shown[number] for number in self.action_ids.tolist()]
        rank = np.argsort(self.action_ids)
        self.pair_ids = np.argsort(place[pairs["state"]].astype(np.int64) * len(rank) + rank[pairs["action"]])
        pairs = pairs[self.pair_ids]
        self.pair_state = place[pairs["state"]]
        self.pair_action = rank[pairs["action"]]
        self.pair_starts = np.searchsorted(self.pair_state, np.arange(self.size + 1))
        keys = pair_keys(pairs["state"], pairs["action"])
        self.count, self._design_effect = counts.weighting.rows(keys, pairs["count"] / counts.unit, counts.transitions)
        self.reward_noise = pairs["scatter"] / pairs["count"] * self._design_effect
        self.visits = self.per_state(self.count)
        self.start = self.visits / self.visits.sum()  # the paper's ξ
        self.logged = self.count / self.visits[self.pair_state]

        successors = counts.successors(self.pair_ids, capped=True)
        self.successor_starts = np.concatenate([[0], np.cumsum(pairs["size"])])
        self.probability = np.divide(successors.weight, self.spread(pairs["count"]), out=successors.weight)
        self.target, self.successor_reward = place[successors.state], successors.reward
        self.relative_discount, self._largest_discount = np.ones(len(self.target)), None
        if counts.by_time:
            discount = successors.discount * (self.target <= self.size)
            self._largest_discount = float(discount.max(initial=1e-9))
            self.relative_discount = discount / self._largest_discount
            self._discount_noise = pairs["discount_scatter"] / pairs["count"] / self._largest_discount**2

    def gamma(self, per_step: float) -> float:
        """The γ to solve with: the largest discount, if the counts are by time."""
        return self._largest_discount or per_step

    def add_survivors(self, states: np.ndarray, actions: np.ndarray) -> None:
        """Let each of these rows, in the counts' numbers or −1, stand for its pair's transitions that did not end."""
        width, known = len(self.action_ids), (states >= 0) & (actions >= 0)
        waiting, counts = np.unique(states[known].astype(np.int64) * width + actions[known], return_counts=True)
        if not len(waiting):
            return
        own = self.state_ids[self.pair_state] * width + self.action_ids[self.pair_action]
        places = np.searchsorted(waiting, own).clip(max=len(waiting) - 1)
        goes_on = self.target <= self.size
        going = self.count * self.per_pair(self.probability * goes_on)
        extra = np.where((waiting[places] == own) & (going > 0), counts[places], 0)
        self.probability = self.probability * (1 + goes_on * self.spread(extra / np.maximum(going, 1e-300)))
        self.probability /= self.spread(self.per_pair(self.probability))

    def per_state(self, per_pair: np.ndarray) -> np.ndarray:
        return np.add.reduceat(per_pair, self.pair_starts[:-1], axis=-1)

    def per_pair(self, per_successor: np.ndarray) -> np.ndarray:
        return np.add.reduceat(per_successor, self.successor_starts[:-1])

    def spread(self, per_pair: np.ndarray) -> np.ndarray:
        """Each pair's figure, repeated for each of its successors."""
        return np.repeat(per_pair, np.diff(self.successor_starts))

    def variance(self, per_successor: np.ndarray) -> np.ndarray:
        """Each pair's variance of a figure that depends on the successor."""
        centred = per_successor - self.spread(self.per_pair(self.probability * per_successor))
        return self.per_pair(self.probability * centred**2) * self._design_effect

    def extended(self, value: np.ndarray) -> np.ndarray:
        """`value` for every successor, the two stand-ins included."""
        return np.concatenate([value, [(self.start * value).sum(), 0.0]])

    def arriving(self, discounted_value: np.ndarray) -> np.ndarray:
        """By successor, what its state is worth to the pair that leads there. The argument is γ v."""
        return self.relative_discount * self.extended(discounted_value)[self.target]

    def pull(self, discounted_value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's mean and variance of reward + γ v(next state)."""
        mean, variance = np.empty(len(self.count)), np.empty(len(self.count))
        worth = self.extended(discounted_value)
        _pull_all(
            self.successor_starts,
            self.target,
            self.probability,
            self.successor_reward,
            self.relative_discount,
            worth,
            mean,
            variance,
        )
        if self._largest_discount:
            variance += self._discount_noise * self.per_pair(self.probability * worth[self.target] ** 2)
        return mean, variance * self._design_effect + self.reward_noise

    @cached_property
    def reward(self) -> np.ndarray:
        return self.pull(np.zeros(self.size))[0]

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """The least and most that a step earns on average; once an episode has ended, steps earn 0."""
        low, high = float(self.successor_reward.min()), float(self.successor_reward.max())
        return (
            (min(low, 0.0), max(high, 0.0))
            if self._largest_discount or (self.target > self.size).any()
            else (low, high)
        )
