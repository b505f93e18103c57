"""A shop whose customers come when they like, pay later, and leave in silence. Its rule never varies."""

import copy
import itertools
import time
from collections import defaultdict
from typing import Any

import numpy as np

from spdstream.cli.stories import visits
from spdstream.cli.stories.visits import OFFERS, SIZE, Expected
from spdstream.data.limits import Limits
from spdstream.deciding.decider import Decider
from spdstream.deciding.records import outcome_record
from spdstream.deciding.stamps import new_id
from spdstream.experiment.views import HEADLINE_PERIODS
from spdstream.experiment.words import experiment_lines, rate_in_words, shares_line
from spdstream.ledger.schema import DAY
from spdstream.policy import Policy
from spdstream.policy.render.rules import rules

_DAYS_A_STEP = 30
_FIRST_CUSTOMERS, _NEWCOMERS = 80, 12  # a day, in the first step and afterwards


class Customers:
    SECONDS_PER_STEP = 1.2
    INTRODUCTION = (
        "Simulated customers come when they like, leave without a word, and tire of offers, which no field says.\n"
        "They get a discount when they have been away for 50 days, and nothing else. That rule never varies, so there\n"
        "is no log to learn from. The shop calls `decide` at each visit, and `outcome` when the bill is paid. A tenth\n"
        "of customers explore, and a tenth get what has been learned. A month passes each second. Values are a new\n"
        "customer's exact discounted profit, and the optimum knows how tired each one is."
    )

    def __init__(self) -> None:
        self._rng, self._ids = np.random.default_rng(), itertools.count()
        self._began, self._day = time.time(), 0
        self._due: dict[int, list[tuple[int, int, int]]] = defaultdict(list)  # each visit's unit, state and days away
        self._bills: dict[int, list[bytes]] = defaultdict(list)
        self._table, self._version = visits.HAND_RULE, 0
        self._control = Expected()
        self._learned: list[tuple[int, float, Expected]] = []  # since which day, which share, and what they do
        self.hand_rule, self.optimum = visits.value(visits.HAND_RULE), visits.optimum()

    def settings(self) -> dict[str, Any]:
        fields = {"features": ["idle_days", "plan", "age"], "action_cost": visits.COSTS}
        return fields | {
            "max_rules": 12,
            "look_ahead": visits.LOOK_AHEAD * DAY,
            "rollout": "auto",
            "unit_name": "customer",
        }

    def step(self, decider: Decider) -> list[bytes]:
        """A month of visits and payments."""
        if decider.policy and decider.policy.transitions:
            self.value(decider.policy)
        if (
            wider := (decider.rollout.learned if decider.rollout else 0) - sum(band[1] for band in self._learned)
        ) > 1e-9:
            self._learned.append((self._day, wider, copy.deepcopy(self._control)))
        return [record for _ in range(_DAYS_A_STEP) for record in self._one_day(decider)]

    def value(self, policy: Policy) -> float:
        if policy.version != self._version:
            table = np.zeros((SIZE, 3))
            for state, days in zip(
                np.repeat(range(SIZE), visits.DAYS_A_LEVEL), visits.AWAY.ravel().tolist(), strict=True
            ):
                default, allowed = _terms(state)
                for offer, share in policy.probabilities(self._fields(state, days), 0, allowed, default).items():
                    table[state, OFFERS.index(str(offer))] += share / visits.DAYS_A_LEVEL
            self._table, self._version = table, policy.version
        return visits.value(self._table)

    def news(self, status: dict[str, Any], policy: Policy | None) -> list[str]:
        result = status["experiment"]
        if result["rate"] is None:
            measured = experiment_lines(result)[0]
        else:
            measured = f"Measured {rate_in_words(result, result)}; the true rate is {self.true_rate(result):+.2f}."
        offers = [rule for rule in (rules(policy) if policy else ()) if rule.action != "nothing"]
        commonest = sorted(offers, key=lambda rule: -rule.share)[:4]
        return [measured, shares_line(status["rollout"]), *(f"  {rule.action} when {rule.when}" for rule in commonest)]

    def true_rate(self, result: dict[str, Any]) -> float:
        """What the learned arm was expected to earn over the control, in the window that was measured."""
        first, last = (round((result["until"] - back - self._began) / DAY) for back in (result["window"], 0))
        days, period = slice(max(first, 0), last), result["period"] / DAY
        bands = [band for band in self._learned if band[0] <= max(first, 0)] or self._learned[:1]
        profit = np.average([sum(own.profit[days]) for _, _, own in bands], weights=[share for _, share, _ in bands])
        customer_days = self._control.customer_days(days, round(HEADLINE_PERIODS * period))
        return float((profit - sum(self._control.profit[days])) * period / max(customer_days, 1))

    def _one_day(self, decider: Decider) -> list[bytes]:
        rng, day, records = self._rng, self._day, self._bills.pop(self._day, [])
        newcomers = _FIRST_CUSTOMERS if day < _DAYS_A_STEP else _NEWCOMERS
        starts = rng.choice(visits.STARTS, newcomers).tolist()
        coming = [*self._due.pop(day, ()), *((next(self._ids), state, self._days_away(state)) for state in starts)]
        for unit, state, away in coming:
            now = self._began + (day + rng.random()) * DAY
            decided, record = decider.decide(self._fields(state, away), unit, *_terms(state), now, None, None)
            records.append(record)
            if rng.random() >= visits.CHURN[offer := OFFERS.index(str(decided.action)), state]:
                bill, paid = visits.BILLS[offer, state], now + visits.PAYS_AFTER * DAY
                self._bills[day + visits.PAYS_AFTER].append(
                    outcome_record(unit, bill, False, paid, new_id(), None, Limits())
                )
                following = min(int(visits.MOVES[offer, state].cumsum().searchsorted(rng.random())), SIZE - 1)
                self._due[day + (away := self._days_away(following))].append((unit, following, away))
        self._control.day(visits.HAND_RULE, newcomers)
        for _, _, band in self._learned:
            band.day(self._table, newcomers)
        self._day += 1
        return records

    def _days_away(self, state: int) -> int:
        return int(visits.AWAY[state, self._rng.integers(visits.DAYS_A_LEVEL)])

    def _fields(self, state: int, days_away: int) -> dict[str, Any]:
        return {
            "idle_days": days_away,
            "plan": visits.PLANS[visits.PLAN[state]],
            "age": int(self._rng.integers(18, 78)),
        }


def _terms(state: int) -> tuple[str, tuple[str, ...]]:
    return OFFERS[visits.RULE[state]], OFFERS if visits.ELIGIBLE[2, state] else OFFERS[:2]
