"""The uniform choice that is mixed into the served policy."""

import numpy as np

from spdstream.data.labels import Label, Labels
from spdstream.learners.tabular.model import EmpiricalModel


class Exploration:
    """With probability `rate`, a uniform choice: of the declared actions, or else of a state's logged ones."""

    def __init__(self, model: EmpiricalModel, rate: float, declared: list[Label] | None) -> None:
        self.model, self.rate = model, rate
        known = Labels(model.actions)
        self.declared = np.array([known.add(action) for action in declared or ()] if rate else [], np.int64)
        self.actions = known.shown
        if len(self.declared):
            self._uniform = np.isin(model.pair_action, self.declared) / len(self.declared)
        else:
            self._uniform = 1 / np.diff(model.pair_starts)[model.pair_state]
        # The model cannot say where an untried action leads, so there that share follows the policy.
        self.modelled_rate = rate * model.per_state(self._uniform)

    def modelled(self, policy: np.ndarray) -> np.ndarray:
        """The served policy as far as the counted model can follow it."""
        return policy * (1 - self.modelled_rate[self.model.pair_state]) + self.rate * self._uniform

    def explored_sum(self, per_pair: np.ndarray) -> np.ndarray:
        """By state, the part of an expectation that comes from exploring logged actions."""
        return self.rate * self.model.per_state(self._uniform * per_pair)

    def mean_cost(self, policy: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """By state, the served policy's expected `cost`, which is given for each of `actions`."""
        per_pair = cost[self.model.pair_action]
        explored = self.rate * cost[self.declared].mean() if len(self.declared) else self.explored_sum(per_pair)
        return (1 - self.rate) * self.model.per_state(policy * per_pair) + explored
