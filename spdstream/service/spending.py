"""Measures what each budget really spends, and corrects the plan by the difference.

A plan counts each state by its discounted occupancy, starting from the log's states. A system that lives under the
policy visits them in other proportions, so it spends more or less than was planned.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.columns import Coded
from spdstream.data.labels import Label, Labels
from spdstream.data.limits import Refused, quoted
from spdstream.forecast.shares import policy_shares
from spdstream.learners.budgets import Budget, excess_costs
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.leaves import by_action
from spdstream.policy import Policy
from spdstream.runtime.storage import StateDict

_SPAN = 20_000  # decisions, over which spending is averaged
_LEAST_DECISIONS = 1000  # between corrections
_HALF_GAIN_AT = 3000  # decisions
_COMPARED_ROWS = 200  # of each batch
_OVERSPENT = 0.1  # of the limit


class Spending:
    """Only decisions that follow the served policy correct the plan. Those of the learned arm are known to. Others do
    if they agree with it as often as its own draws would, and cost what it would have spent in the same states.
    """

    def __init__(self, budgets: Sequence[Budget]) -> None:
        self._budgets, self._limits = list(budgets), np.array([budget.limit for budget in budgets])
        self._offsets, self._over = np.zeros((2, len(budgets)))
        self._decisions, self.followed = 0.0, False
        self._begin_window()

    @property
    def planned(self) -> list[Budget]:
        """The budgets that the learner should plan for."""
        return [replace(b, limit=b.limit - less) for b, less in zip(self._budgets, self._offsets.tolist(), strict=True)]

    @property
    def trouble(self) -> str | None:
        """Only of decisions that follow the policy, as a log of the old rule may spend what it likes."""
        for budget, over in zip(self._budgets, self._over.tolist(), strict=True):
            noise = np.ptp([0, *budget.costs.values()]) / 2 / math.sqrt(min(max(self._decisions, 1), _SPAN))  # at most
            if self.followed and over > _OVERSPENT * abs(budget.limit) + 2 * noise:
                whole = f"the budget {quoted(budget.name)}, which is {budget.limit:,g}"
                return f"a decision costs {budget.limit + over:.3g} of {whole}"
        return None

    def observe_arm(self, actions: Coded) -> None:
        if self._budgets and len(actions):
            self._count(actions, None)
            self._in_the_arm = True

    def observe(self, batch: Batch, policy: Policy | None) -> None:
        if not self._budgets:
            return
        self._count(batch.action, batch.count)
        if policy is None or policy.horizon or batch.count is not None:
            return
        some = batch[:: len(batch) // _COMPARED_ROWS + 1]
        try:
            shares, actions, taken = _shares(policy, some)
        except Refused:
            return
        excess = excess_costs(self._budgets, list(actions))
        surprise = excess[:, taken] - excess @ shares.T
        self._agreement += [shares[np.arange(len(taken)), taken].sum(), (shares**2).sum(), len(taken)]
        self._surprise += [surprise.sum(axis=1), (surprise**2).sum(axis=1)]

    def correct(self, policy: Policy | None) -> None:
        """Move the planned limits against the spending since the last call."""
        if self._window < _LEAST_DECISIONS or policy is None:
            return
        agreed, expected, compared = self._agreement
        slack = 4 * np.sqrt(self._surprise[1]) + 0.1 * compared * np.abs(self._limits)
        alike = compared > 0 and agreed >= 0.8 * expected and (np.abs(self._surprise[0]) <= slack).all()
        uses, before = policy.snapshot.budgets[: len(self._budgets)], self._offsets  # those in money come after
        self.followed = bool(self._in_the_arm or alike)
        if self.followed and len(uses) == len(before) and policy.snapshot.pinned is None:
            step = 0.6 * self._window_over / (self._window + _HALF_GAIN_AT)
            # A budget with room to spare gains nothing by more room, nor one that cannot be met by less.
            step = np.where([use.price == 0 for use in uses], step.clip(min=0), step)
            step = np.where([use.price is None for use in uses], step.clip(max=0), step)
            self._offsets = (before + step).clip(-0.5 * np.abs(self._limits), 0.9 * np.abs(self._limits))
        self._begin_window()

    def under_own_limits(self, policy: Policy) -> Policy:
        """A policy that was planned for corrected limits, with the limits that the user set."""
        if not self._offsets.any() or not policy.snapshot.budgets:
            return policy
        uses = zip(policy.snapshot.budgets, self._budgets, strict=True)
        return policy.amended(budgets=tuple(msgspec.structs.replace(use, limit=own.limit) for use, own in uses))

    def status(self) -> list[dict[str, Any]]:
        spent = (self._limits + self._over).tolist() if self._decisions else [None] * len(self._budgets)
        return [
            {"name": budget.name, "limit": budget.limit, "spent": cost, "followed": self.followed}
            for budget, cost in zip(self._budgets, spent, strict=True)
        ]

    def dump(self) -> StateDict:
        return {"about": repr(self._budgets), "offsets": self._offsets, "over": self._over, "size": self._decisions}

    def restore(self, tree: StateDict) -> None:
        if tree["about"] == repr(self._budgets):
            self._offsets, self._over, self._decisions = tree["offsets"].copy(), tree["over"].copy(), tree["size"]

    def _begin_window(self) -> None:
        self._window, self._window_over, self._in_the_arm = 0.0, np.zeros(len(self._budgets)), False
        self._agreement, self._surprise = np.zeros(3), np.zeros((2, len(self._budgets)))

    def _count(self, actions: Coded, count: np.ndarray | None) -> None:
        used = actions.used()
        times = np.bincount(actions.codes, count)[used]
        over, size = excess_costs(self._budgets, [actions.values[k] for k in used.tolist()]) @ times, float(times.sum())
        self._window, self._window_over, self._decisions = (
            self._window + size,
            self._window_over + over,
            self._decisions + size,
        )
        self._over += max(-math.expm1(-size / _SPAN), size / self._decisions) * (over / size - self._over)


def _shares(policy: Policy, batch: Batch) -> tuple[np.ndarray, tuple[Label, ...], np.ndarray]:
    """By row, the policy's probabilities of some actions; those actions; and which of them each row took."""
    known = policy.snapshot.fallback.actions
    if policy.rules:
        log = Dataset.of(batch, policy.lookup.categories)
        actions = tuple(Labels([*log.actions, *known]).shown)
        return policy_shares(policy, log.under(actions)), actions, log.action
    labels = Labels(known)
    taken = np.array([labels.add(action) for action in batch.action.tolist()])
    choices = [policy.entry(state) or policy.snapshot.fallback for state in batch.state.tolist()]
    return by_action(choices, labels.shown), tuple(labels.shown), taken
