"""Gives each rule its actions: the best one, or under budgets the best mixture, with exploration mixed in."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array

from spdstream.data.labels import Label, Labels, label_key, label_order
from spdstream.learners.budgets import Budget, excess_costs
from spdstream.learners.features.distil.estimates import Estimates
from spdstream.learners.features.encode.design import Design
from spdstream.policy.snapshot import BudgetUse

_PRICED_CELLS = 12_000  # rows times actions


@dataclass(frozen=True)
class TreeSettings:
    """The learner's settings that shape the rules. `traffic` is the number of rows that the sample stands for.

    `memory` asks for a second tree, which reads the units' pasts. Rules that go `on_trial` need less evidence.
    `refitted` is the evidence that there was at the last refit. Budgets in `money` only shape the splits, as the
    service keeps them afterwards by what each rule really costs.
    """

    max_rules: int
    explore: float
    actions: list[Label] | None
    budgets: list[Budget]
    traffic: float
    memory: bool = False
    on_trial: bool = False
    refitted: float = 0.0
    money: tuple[Budget, ...] = ()


class Menu:
    """The logged actions and the declared ones, and the uniform choice that is mixed in."""

    def __init__(self, logged: tuple[Label, ...], settings: TreeSettings) -> None:
        self._rate, declared = settings.explore, settings.actions if settings.explore else None
        labels = Labels(sorted(Labels([*logged, *(declared or ())]).shown, key=label_order))
        self.actions, self._places = tuple(labels.shown), list(map(labels.find, logged))
        self._declared = declared and np.isin(np.arange(len(labels)), list(map(labels.find, declared)))

    def widened(self, by_action: np.ndarray) -> np.ndarray:
        wide = np.zeros((*by_action.shape[:-1], len(self.actions)))
        wide[..., self._places] = by_action
        return wide

    def served(self, chosen: np.ndarray, open_to: np.ndarray) -> np.ndarray:
        explored = self.widened(open_to) if self._declared is None else np.asarray(self._declared)
        return (1 - self._rate) * self.widened(chosen) + self._rate * explored / explored.sum(axis=-1, keepdims=True)


def row_prices(estimates: Estimates, rows: Design, menu: Menu, settings: TreeSettings) -> np.ndarray:
    """Each budget's price if every row could take its own action, so that the tree can be split where they part."""
    if not settings.budgets:
        return np.zeros(0)
    some = slice(0, _PRICED_CELLS // len(menu.actions))
    uses = within_budgets(estimates.scores[some], estimates.visits[some], rows.supported[some], menu, settings, 1.0)[1]
    return np.array([use.price or 0.0 for use in uses])


def money_charge(
    estimates: Estimates, rows: Design, menu: Menu, settings: TreeSettings, actions: tuple[Label, ...]
) -> np.ndarray:
    """By action, its cost at the rows' price of money. One whose cost is unknown counts as the dearest."""
    budgets = []
    for budget in settings.money:
        known = {label_key(action): cost for action, cost in budget.costs.items()}
        budgets.append(replace(budget, costs={one: known.get(label_key(one), max(known.values())) for one in actions}))
    return row_prices(estimates, rows, menu, replace(settings, budgets=budgets)) @ excess_costs(budgets, list(actions))


def within_budgets(
    scores: np.ndarray, visits: np.ndarray, open_to: np.ndarray, menu: Menu, settings: TreeSettings, scale: float
) -> tuple[np.ndarray, tuple[BudgetUse, ...]]:
    """Each rule's best action, or under budgets the best mixture, by a linear program."""
    if not settings.budgets:
        return np.eye(scores.shape[1])[np.where(open_to, scores, -np.inf).argmax(axis=1)], ()
    from scipy.optimize import linprog  # slow to import, and only budgets need it

    visits, excess = visits / visits.sum(), excess_costs(settings.budgets, list(menu.actions))
    explored = visits @ menu.served(0 * scores, open_to) @ excess.T
    per_action = (1 - settings.explore) * excess @ menu.widened(np.eye(scores.shape[1])).T
    rule, action = np.nonzero(open_to)
    # A slack at a high price stands for a budget that cannot be met.
    fine = 1e4 * (np.ptp(scores) + 1e-9) / np.maximum(np.ptp(excess, axis=1), 1e-12)
    solved = linprog(
        np.append(-visits[rule] * scores[rule, action] * (1 - settings.explore), fine),
        np.hstack([visits[rule] * per_action[:, action], -np.eye(len(excess))]),
        -explored,
        coo_array((np.ones(len(rule)), (rule, np.arange(len(rule)))), (len(scores), len(rule) + len(excess))),
        np.ones(len(scores)),
    )
    if not solved.success:
        raise ArithmeticError(f"the budgets could not be solved: {solved.message}")
    chosen = np.zeros(scores.shape)
    chosen[rule, action] = solved.x[: len(rule)].clip(0)
    chosen /= chosen.sum(axis=1, keepdims=True)
    overs, prices = visits @ menu.served(chosen, open_to) @ excess.T, np.abs(solved.ineqlin.marginals) * scale
    met = overs <= 1e-6 * np.abs(excess).max(axis=1)
    uses = zip(settings.budgets, overs.tolist(), prices.tolist(), met.tolist(), strict=True)
    return chosen, tuple(
        BudgetUse(b.name, b.limit, b.limit + over, price if ok else None, ok) for b, over, price, ok in uses
    )
