"""Limits on the mean cost of a decision, as linear constraints on the occupancy."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spdstream.data.labels import Label, label_key, logged_label
from spdstream.data.limits import number_setting, quoted


@dataclass(frozen=True)
class Budget:
    """A limit on the mean cost of a decision.

    Parameters
    ----------
    name
        What reports and metrics call it.
    costs
        The cost of each action. Those left out cost nothing.
    limit
        The most that a decision may cost on average.

    Examples
    --------
    >>> Budget("coupons", {"coupon": 1.0}, limit=0.1)
    Budget(name='coupons', costs={'coupon': 1.0}, limit=0.1)
    """

    name: str
    costs: Mapping[Any, float]
    limit: float

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"a budget's name must be a text; got {quoted(self.name)}")
        about = f"budget {quoted(self.name)}:"
        if not isinstance(self.costs, Mapping) or not self.costs:
            raise ValueError(f"{about} costs must map at least one action to its cost")
        costs = {
            logged_label(action, f"{about} an action"): number_setting(f"{about} a cost", cost, -1e15, 1e15)
            for action, cost in self.costs.items()
        }
        if len(set(map(label_key, costs))) < len(self.costs):
            raise ValueError(f"{about} an action is named twice")
        object.__setattr__(self, "costs", costs)
        object.__setattr__(self, "limit", number_setting(f"{about} the limit", self.limit, -1e15, 1e15))


def excess_costs(budgets: list[Budget], actions: list[Label]) -> np.ndarray:
    """Cost minus limit, by budget and action."""
    excess = np.zeros((len(budgets), len(actions)))
    for row, budget in zip(excess, budgets, strict=True):
        costs = {label_key(action): cost for action, cost in budget.costs.items()}
        row[:] = [costs.get(label_key(action), 0.0) - budget.limit for action in actions]
    return excess


def distinct_budgets(budgets: Iterable[Budget]) -> list[Budget]:
    listed = list(budgets) if isinstance(budgets, Iterable) else [None]
    if not all(isinstance(budget, Budget) for budget in listed):
        raise ValueError("budgets must be a list of Budget")
    if len({budget.name for budget in listed}) < len(listed):
        raise ValueError("each budget needs a name of its own")
    return listed
