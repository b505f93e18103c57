"""Scripted years for the learning budget, the report's intervals and the plan, on the real analysis and steering."""

import math
import tempfile
from pathlib import Path

import numpy as np

from spdstream.experiment.cohort import CONTROL, EXPLORER
from spdstream.experiment.effects import effects
from spdstream.experiment.power import Power
from spdstream.ledger.steps import Reckoning
from spdstream.policy.snapshot import Rollout
from testbed.experiments import AUTO, DAY, Trial
from testbed.ledgers import T0, Ledger, decision, outcome

BUDGET = 0.03


def dear_year(seed, loss, delay=0, units=3000, policy_loss=0.0):
    """An explorer loses that share of its takings, so many days later. With no guard, only the budget stops it.
    The learned arm loses `policy_loss`.

    Returns the true loss over the budget, the explorers' mean share, and whether the reported interval held the truth.
    """
    trial = Trial(seed, units, 364, AUTO, learning_budget=BUDGET, max_loss=None)
    size, explored, lost, shares = trial.rng.gamma(2, 0.05, units).clip(max=1), [], 0.0, []
    for day in range(364):
        explored.append(trial.arms == EXPLORER)
        harm = loss * explored[max(day - delay, 0)] * (day >= delay) + policy_loss * trial.learned
        trial.earn(trial.rng.lognormal(-0.5, 1, units) * (trial.rng.random(units) < size * (1 - harm)))
        lost += (size * harm).sum()
        shares.append(trial.rollout.explorers)
        if day % 7 == 6:
            trial.look()
    earned = trial.result.earned
    return lost / (BUDGET * 364 * size.sum()), np.mean(shares), earned.low <= -lost <= earned.high


def borrowed_year(seed, units=3000):
    """Explorers get a discount of 10%, which makes them buy up to a month early and never more."""
    trial = Trial(seed, units, 364, AUTO, gap=None, learning_budget=BUDGET, max_loss=None)
    due, lost, shares = trial.rng.integers(0, 30, units), 0.0, []
    for day in range(364):
        early = (trial.arms == EXPLORER) & (due > day) & (due < day + 30) & (trial.rng.random(units) < 0.3)
        buys = early | (due == day)
        trial.earn(buys * np.where(early, 90.0, 100.0))
        due, lost = due + 30 * buys, lost + 10 * early.sum()
        shares.append(trial.rollout.explorers)
        if day % 7 == 6:
            trial.look()
    return lost / (BUDGET * 100 * units * 364 / 30), np.mean(shares)


class Buyers:
    """Each has a lasting chance to order on a day. If `drift`, it wanders too."""

    def __init__(self, rng, units, drift):
        self._rng, self._drift, self._chance = rng, drift, rng.gamma(1.5, 0.03, units)
        self._mood = rng.normal(size=units)

    def day(self, gain=0.0):
        rng, size = self._rng, len(self._mood)
        self._mood = 0.99 * self._mood + np.sqrt(1 - 0.99**2) * rng.normal(size=size)
        chance = self._chance * np.exp(self._drift * self._mood) * (1 + gain)
        return rng.lognormal(3, 0.6, size) * (rng.random(size) < chance)


def planned_weeks(seed, units, gain, share, drift):
    buyers = Buyers(np.random.default_rng([seed, 1]), units, drift)
    days = np.array([buyers.day() for _ in range(364)])
    day, unit = np.nonzero(days)
    power = Power.of(np.unique(unit, return_inverse=True)[1], day * DAY, days[day, unit])
    return power.weeks(gain, share, 0.9 - share)


def weeks_to_prove(seed, units, gain, share, drift, most=104):
    trial = Trial(seed, units, 7 * most, Rollout(share))
    buyers = Buyers(trial.rng, units, drift)
    trial.prior = sum(buyers.day() for _ in range(100))
    for week in range(most):
        for _ in range(7):
            trial.earn(buyers.day(gain * trial.learned))
        if (trial.look().lift_low or 0) > 0:
            return week + 1
    return most


def report_covers(seed, units=2000, days=56):
    """The learned arm gains a fifth, explorers lose a tenth, and the rollout widens half-way."""
    trial, truth = Trial(seed, units, days, Rollout(), max_loss=None), 0.0
    size = trial.rng.gamma(1.5, 0.03, units)
    for day in range(days):
        if day == days // 2:
            trial.set(0.5)
        change = np.where(trial.arms == CONTROL, 0, np.where(trial.learned, 0.2, -0.1))
        trial.earn(trial.rng.lognormal(-0.5, 1, units) * (trial.rng.random(units) < size * (1 + change)))
        truth += size @ change
    earned = trial.look().earned
    return earned.low <= truth <= earned.high


def effects_cover(seed, units=300, visits=8):
    """Whether each action's interval holds its effect. Orders are rare and skewed, and buyers differ for good.

    The dearer buyers get more of the offers, so a plain difference of means would mislead.
    """
    rng, records, truth = np.random.default_rng(seed), [], {"mail": 0.0, "coupon": 0.05}
    for unit, chance in enumerate(rng.gamma(2, 0.06, units).clip(max=0.9).tolist()):
        drawn = {"actions": ["none", *truth], "probabilities": [0.4, 0.3, 0.3] if chance > 0.12 else [0.85, 0.1, 0.05]}
        for visit, place in enumerate(rng.choice(3, visits, p=drawn["probabilities"])):
            action, time = drawn["actions"][place], T0 + visit * DAY
            records.append(decision(unit, time, action=action, default="none", **drawn))
            if rng.random() < chance + truth.get(action, 0):
                records.append(outcome(unit, time + 60, rng.lognormal(-0.5, 1)))
    with tempfile.TemporaryDirectory() as folder:
        with (ledger := Ledger(Path(folder)).add(records)).reading() as reader:
            found = effects(reader, Reckoning(), -math.inf, math.inf, (), ())
        ledger.close()
    return [one.low <= truth[one.value] <= one.high for one in found]
