"""Budgets in money over a period: how much a decision may cost, and policies that keep to it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from spdstream.data.labels import Label, Labels
from spdstream.data.limits import quoted
from spdstream.learners.budgets import Budget
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.leaves import rule_places
from spdstream.policy import Policy
from spdstream.policy.snapshot import BudgetUse, Rollout
from spdstream.service.costs import expected_costs
from spdstream.service.pricing import PricedRules
from spdstream.service.spent import MoneyBudget, Spent
from spdstream.service.traffic import Replay

_MOST_MARGIN = 0.2  # of the limit
_OVERSPENT = 1.1
_FOR_THE_UNTRIED = 0.03  # of the limit, even if nothing is to spare


class _Shared(NamedTuple):
    """The share of units outside the control, what the control spends, and what is left for each other decision."""

    treated: float
    control: float
    allowance: float

    @classmethod
    def of(cls, spent: Spent, rollout: Rollout) -> "_Shared":
        treated = max(rollout.learned + rollout.explorers, 1e-9)
        control = max(1 - treated, 0) * spent.decisions * spent.by_default
        return cls(treated, control, (_aim(spent) - control) / (treated * max(spent.decisions, 1)))


class Money:
    """Holds the latest measurements, and steers each policy by them."""

    def __init__(self, budgets: Sequence[MoneyBudget] = ()) -> None:
        self.budgets = tuple(budgets)
        self.spent: dict[str, Spent] = {}
        self._controls: dict[str, float] = {}

    def by_decision(self, rollout: Rollout) -> tuple[Budget, ...]:
        """Roughly, as if an action cost the same for everyone, and in units of the dearest."""
        budgets = []
        for name, spent in self.spent.items():
            costs = _usual_costs(spent)
            if unit := max(map(abs, costs.values()), default=0.0):
                limit = float(np.clip(_Shared.of(spent, rollout).allowance / unit, -1, 1))
                budgets.append(Budget(name, {action: cost / unit for action, cost in costs.items()}, limit))
        return tuple(budgets)

    def steered(self, policy: Policy, rollout: Rollout) -> Policy:
        """Each budget in turn makes the rules that gain least for their money take cheaper actions."""
        affordable = []
        for spent in self.spent.values() if not policy.horizon else ():
            treated, control, allowance = _Shared.of(spent, rollout)
            self._controls[spent.budget.name] = control
            if policy.snapshot.states:
                policy, cost, price = _within(policy, spent, allowance, rollout.explorers / treated)
                use = control + treated * spent.decisions * cost
                own = BudgetUse(spent.budget.name, spent.budget.limit, float(f"{use:.3g}"), price, price is not None)
                policy = policy.amended(budgets=(*policy.snapshot.budgets, own))
            else:
                use = spent.decisions * spent.by_default
            affordable.append(_untried_share(spent, _aim(spent) - use, rollout.explorers))
        if self.budgets and not affordable:  # after a start, nothing has been measured yet
            return policy
        share = min(affordable, default=1.0)
        return policy if share == policy.snapshot.untried_share else policy.amended(untried_share=share)

    @property
    def trouble(self) -> str | None:
        for name, (budget, *_, latest, is_reported, is_extrapolated) in self.spent.items():
            whole = f"the budget {quoted(name)}, which is {budget.limit:,g}"
            if not is_reported:
                return f"the budget {quoted(name)} reads the metric {budget.metric}, which no outcome has reported"
            if (control := self._controls.get(name, 0.0)) > budget.limit and not is_extrapolated:
                return f"the control alone spends about {control:,.0f} of {whole}"
            if latest > _OVERSPENT * budget.limit:
                return f"the last period spent {latest:,.0f} of {whole}"
        return None

    def status(self) -> list[dict[str, Any]]:
        spent = {name: one.latest for name, one in self.spent.items()}
        return [
            {"name": one.name, "limit": one.limit, "spent": spent.get(one.name), "followed": True, "per": one.per}
            for one in self.budgets
        ]


def _aim(spent: Spent) -> float:
    """Who redeems is chance. So it aims under the limit, far enough for chance seldom to overspend."""
    limit, costs = spent.budget.limit, spent.rows.reward[spent.is_paid]
    noise = float(np.sqrt(limit * np.sum(costs**2) / (np.abs(costs).sum() or 1)))
    return limit - min(max(noise / 2, 2 * noise - (_OVERSPENT - 1) * limit), _MOST_MARGIN * limit)


def _usual_costs(spent: Spent) -> dict[Label, float]:
    rows, (used, codes) = spent.rows, np.unique(spent.rows.action.codes, return_inverse=True)
    labels = Labels()
    action = np.array([labels.add(rows.action.values[code]) for code in used.tolist()], int)[codes]
    costs = expected_costs(0 * action, action, rows.reward, 1.0 * spent.is_paid, 1, labels.shown)
    return dict(zip(labels.shown, costs[0].tolist(), strict=True))


def _untried_share(spent: Spent, spare: float, explorers: float) -> float:
    """Of the explorers' decisions. An action that nobody has tried may cost as much as the dearest that is known."""
    dearest = max(_usual_costs(spent).values(), default=0.0)
    room, most = max(spare, 0) + _FOR_THE_UNTRIED * spent.budget.limit, explorers * spent.decisions * dearest
    return float(f"{room / most:.1g}") if most > room else 1.0


def _within(policy: Policy, spent: Spent, allowance: float, explorers: float) -> tuple[Policy, float, float | None]:
    """With the mean cost of a decision, and the price of a unit of money, or None if no price keeps the allowance."""
    rows, memory = spent.rows, policy.snapshot.memory
    if not len(rows):
        return policy, 0.0, 0.0
    if policy.rules is None:
        places = {id(entry): place for place, entry in enumerate(policy.snapshot.states)}
        found = {code: policy.entry(rows.state.values[code]) for code in rows.state.used().tolist()}
        own = np.array([places.get(id(found[code]), -1) for code in rows.state.codes.tolist()])
        entries, cost, price = PricedRules(policy, spent, own).steered(allowance, explorers)
        # Its rules with a past cannot be priced here, so they are not served.
        return policy.amended(states=entries, memory=memory and replace(memory, policy=None)), cost, price
    log = Dataset.of(rows, policy.lookup.categories)
    own = rule_places(policy.snapshot.splits, log.state)
    entries, cost, price = PricedRules(policy, spent, own).steered(allowance, explorers)
    if memory and memory.policy and policy.remembering:
        replay = Replay(log, memory, spent.age)
        priced = PricedRules(policy.remembering, spent, replay.places, replay)
        further, cost, price = priced.steered(allowance, explorers)
        memory = replace(memory, policy=replace(memory.policy, states=further))
    return policy.amended(states=entries, memory=memory), cost, price
