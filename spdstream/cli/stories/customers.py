"""A subscription business with raw fields, a rule that never varies, eligibility, and revenue that arrives late."""

import itertools
import time
from typing import Any

import numpy as np

from spdstream.data.limits import Limits
from spdstream.deciding.decider import Decider, new_id
from spdstream.deciding.records import outcome_record
from spdstream.experiment.words import experiment_line, shares_line
from spdstream.policy import Policy
from spdstream.policy.render.rules import rules

_OFFERS, _PLANS = ("nothing", "mail", "discount"), ("basic", "plus", "pro")
_BILLS, _COSTS = np.array([8.0, 18.0, 35.0]), {"mail": 0.5}
_GAMMA, _CUSTOMERS, _DAY = 0.9, 2500, 86_400.0
# What the learner does not see: a level of idleness, which each row blurs into days.
_IDLE, _PLAN, _RECENT = np.array(list(itertools.product(range(6), range(3), range(3)))).T
_SIZE = len(_IDLE)


def _month(offer: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By state: the chance of leaving, the bill of those who stay, and the chances of each next state.

    A mail wins back those who have only begun to drift. A discount holds anyone, for a price. Both wear off.
    """
    effect = (0 * _IDLE, 0.9 * (_IDLE <= 3), 0.8 + 0 * _IDLE)[offer] * 0.7**_RECENT
    churn = (0.02 + 0.012 * _IDLE**2) * (1 - effect)
    moves = np.zeros((_SIZE, _SIZE))
    recent = np.clip(_RECENT + (1 if offer else -1), 0, 2)
    for chance, idle in ((effect, _IDLE - 2), (0.55 * (1 - effect), _IDLE + 1), (0.45 * (1 - effect), _IDLE)):
        np.add.at(moves, (np.arange(_SIZE), (idle.clip(0, 5) * 3 + _PLAN) * 3 + recent), chance)
    return churn, _BILLS[_PLAN] * (0.5 if _OFFERS[offer] == "discount" else 1), moves


class Customers:
    SECONDS_PER_STEP = 1.2
    INTRODUCTION = (
        f"{_CUSTOMERS:,} simulated subscribers get a discount when they have been idle for 50 days, and nothing else.\n"
        "That rule never varies, so there is no log to learn from. Each month it calls `decide`, and reports\n"
        "each bill to `outcome` weeks later. A tenth of customers explore, and a tenth get what has been learned.\n"
        "Values are a new customer's exact discounted profit."
    )

    def __init__(self) -> None:
        self._rng, self._now, self._ids = np.random.default_rng(), time.time(), itertools.count(_CUSTOMERS)
        self._churn, self._bills, self._moves = map(np.array, zip(*map(_month, range(3)), strict=True))
        self._rewards = (1 - self._churn) * self._bills - np.array([[_COSTS.get(offer, 0)] for offer in _OFFERS])
        self._eligible = np.array([_RECENT >= 0, _RECENT >= 0, _RECENT < 2])
        self._rule = np.where((_IDLE == 5) & self._eligible[2], 2, 0)
        self._starts = np.flatnonzero((_IDLE < 3) & (_RECENT == 0))
        self._units, self._states = list(range(_CUSTOMERS)), self._rng.choice(self._starts, _CUSTOMERS)
        self._invoices: list[bytes] = []
        best = np.zeros(_SIZE)
        for _ in range(300):
            best = np.where(
                self._eligible, self._rewards + _GAMMA * (1 - self._churn) * (self._moves @ best), -np.inf
            ).max(axis=0)
        self.hand_rule, self.optimum = self._value(np.eye(3)[self._rule]), float(best[self._starts].mean())

    def settings(self) -> dict[str, Any]:
        fields = {"features": ["idle_days", "plan", "recent_offers", "age"], "action_cost": _COSTS, "max_rules": 12}
        return fields | {"gamma": _GAMMA, "rollout": "auto", "unit_name": "customer", "outcome_wait": 20 * _DAY}

    def step(self, decider: Decider) -> list[bytes]:
        """One month's decisions, and then the last month's bills."""
        rng, states, records, offers = self._rng, self._states, [], []
        for unit, state in zip(self._units, states.tolist(), strict=True):
            decided, record = decider.decide(self._fields(state), unit, *self._terms(state), self._now, None, None)
            offers.append(_OFFERS.index(str(decided.action)))
            records.append(record)
        left = rng.random(_CUSTOMERS) < self._churn[offers, states]
        paid, due = np.where(left, 0, self._bills[offers, states]).tolist(), self._now + 25 * _DAY
        records += self._invoices
        self._invoices = [
            outcome_record(unit, bill, gone, due, new_id(), None, Limits())
            for unit, bill, gone in zip(self._units, paid, left.tolist(), strict=True)
        ]
        following = (
            (self._moves[offers, states].cumsum(axis=1) < rng.random((_CUSTOMERS, 1))).sum(axis=1).clip(max=_SIZE - 1)
        )
        self._states = np.where(left, rng.choice(self._starts, _CUSTOMERS), following)
        self._units = [next(self._ids) if gone else unit for unit, gone in zip(self._units, left.tolist(), strict=True)]
        self._now += 30 * _DAY
        return records

    def value(self, policy: Policy) -> float:
        table = np.zeros((_SIZE, 3))
        for state in list(range(_SIZE)) * 10:
            default, allowed = self._terms(state)
            for offer, share in policy.probabilities(self._fields(state), 0, allowed, default).items():
                table[state, _OFFERS.index(str(offer))] += share / 10
        return self._value(table)

    def news(self, status: dict[str, Any], policy: Policy | None) -> list[str]:
        changed = (
            sorted((rule for rule in rules(policy) if rule.action != "nothing"), key=lambda r: -r.share)
            if policy
            else []
        )
        lines = [experiment_line(status["experiment"]), shares_line(status["rollout"])]
        return lines + [f"  {rule.action} when {rule.when}" for rule in changed[:4]]

    def _fields(self, state: int) -> dict[str, Any]:
        blur, other = self._rng.random(2).tolist()
        known = {"plan": _PLANS[_PLAN[state]], "recent_offers": int(_RECENT[state])}
        return {"idle_days": int(10 * (_IDLE[state] + blur)), **known, "age": int(18 + 60 * other)}

    def _terms(self, state: int) -> tuple[str, tuple[str, ...]]:
        return _OFFERS[self._rule[state]], _OFFERS if self._eligible[2, state] else _OFFERS[:2]

    def _value(self, table: np.ndarray) -> float:
        step = np.einsum("sa,as,ast->st", table, 1 - self._churn, self._moves)
        return float(
            np.linalg.solve(np.eye(_SIZE) - _GAMMA * step, (table * self._rewards.T).sum(axis=1))[self._starts].mean()
        )
