"""Scripted effects on the real analysis and the real steering, a day at a time. Money is held in arrays, for speed."""

import logging
from typing import NamedTuple

import numpy as np

from spdstream.experiment.analysis import Sources, look
from spdstream.experiment.cohort import CONTROL, EXPLORER, LEARNED, REWARD, Epoch, Units
from spdstream.experiment.plan import Plan
from spdstream.experiment.rollout import Steering
from spdstream.experiment.views import Phase, reward_gap
from spdstream.ledger.ripeness import usual_look_ahead
from spdstream.policy.snapshot import Rollout

DAY, WEEK = 86_400.0, 7 * 86_400.0


class Trial:
    """Units are decided for daily from the day that they enter, unless `gap` says otherwise. Each phase deals anew."""

    def __init__(self, seed, units, days, rollout=None, entry=None, gap=DAY, money_age=0.0, **plan):
        logging.getLogger("spdstream.experiment").setLevel(logging.CRITICAL)
        self.rng, self.steering = np.random.default_rng(seed), Steering(Plan(rollout or Rollout(), **plan))
        self._entry = np.zeros(units) if entry is None else entry
        self._known = {"gap": gap, "look_ahead": usual_look_ahead(gap) if gap else 0.0, "money_age": money_age}
        self._totals = {name: np.zeros((days + 1, units)) for name in (REWARD, *plan.get("guards", ()))}
        self.prior, self.kept, self.segments = np.zeros(units), np.ones(units, bool), {}
        self.day, self._phase, self._salt = 0, 0, None
        self._follow()

    @property
    def rollout(self):
        return self.steering.rollout

    @property
    def arms(self):
        explores, learns = self._points >= 1 - self.rollout.explorers, self._points < self.rollout.learned
        return np.where(explores, EXPLORER, np.where(learns, LEARNED, CONTROL))

    @property
    def learned(self):
        return self.arms == LEARNED

    def set(self, share):
        self.steering.set(share)
        self._follow()

    def earn(self, rewards, **metrics):
        """One day passes."""
        present = self._entry <= self.day
        for name, amounts in ({REWARD: rewards} | metrics).items():
            self._totals[name][self.day + 1] = self._totals[name][self.day] + amounts * present
        seen = present & ((rewards != 0) | (self._known["gap"] is not None))
        self._last_seen, self._rewards = (
            np.where(seen, self.day * DAY, self._last_seen),
            self._rewards + (rewards > 0) * present,
        )
        self.day += 1

    def look(self):
        self._rows = rows = np.flatnonzero(self.kept & (self._entry < self.day))
        entered = np.maximum(self._entry[rows] * DAY, self._epochs[0].start)
        self.units = Units(
            rows,
            self._points[rows],
            self.arms[rows],
            entered,
            np.maximum(self._last_seen[rows], entered),
            np.full(len(rows), np.nan),
            self._priors[rows] + self.prior[rows],
            {name: values[rows] for name, values in self.segments.items()},
        )
        epochs = [epoch for epoch in self._epochs if epoch.start < self.day * DAY and epoch.compares]
        phase = Phase(self._phase, epochs, (self.day - 0.5) * DAY, metrics=tuple(self._totals)[1:], **self._known)
        phase = phase._replace(reward_gap=reward_gap(self.units, self._rewards[rows].sum(), phase, self.steering.plan))
        self.result = look(phase, self.steering.plan, Sources([self]), details=False)
        self.steering.steer(self.result)
        self._follow()
        return self.result

    def sums(self, metric, after, until, age):
        """A day's money is booked at its start."""
        first, last = (int(np.clip(np.floor(time / DAY) + 1, self._began, self.day)) for time in (after, until))
        return (self._totals[metric][last] - self._totals[metric][min(first, last)])[self._rows]

    def _follow(self):
        rollout, size = self.rollout, len(self._entry)
        if rollout.salt != self._salt:
            self._points, self._salt = self.rng.random(size), rollout.salt
        if rollout.phase != self._phase:
            self._phase, self._began, self._epochs = rollout.phase, self.day, []
            self._priors, self._last_seen, self._rewards = (
                self._totals[REWARD][self.day],
                np.zeros(size),
                np.zeros(size),
            )
        if not self._epochs or self._epochs[-1][1:] != (rollout.learned, rollout.explorers):
            self._epochs.append(Epoch(self.day * DAY, rollout.learned, rollout.explorers))


AUTO = Rollout(auto=True)


def purchases(trial, chances):
    return 20.0 * (trial.rng.random(len(chances)) < chances)


def days_to_halt(seed, good_days=0, wild=0.0, units=5000):
    """Customers spend 2 a day. The policy adds 0.2 in the good days, and then loses a fifth of the revenue."""
    trial = Trial(seed, units, good_days + 365, AUTO)
    chances = 0.1 * trial.rng.gamma(4, 0.25, units)
    for day in range(good_days + 365):
        rewards = purchases(trial, chances) + (0.2 if day < good_days else -0.4) * trial.learned
        rewards[np.argmax(trial.arms == CONTROL)] += wild * (day == 2)
        trial.earn(rewards)
        if day >= good_days or day % 7 == 6:
            trial.look()
        if trial.rollout.halted:
            return day + 1 - good_days, trial
    return np.inf, trial


def brought_forward(seed, units=10_000, every=1):
    """A discount of 10% makes customers buy early, and never more. Whether it widened, and the last weekly rate."""
    trial = Trial(seed, units, 120, AUTO, gap=None)
    due = trial.rng.integers(0, 30, units)
    for day in range(120):
        early = trial.learned & (due > day) & (due < day + 30) & (trial.rng.random(units) < 0.3)
        buys = early | (due == day)
        trial.earn(buys * np.where(early, 90.0, 100.0))
        due = due + 30 * buys
        if (day + 1) % every == 0:
            trial.look()
    return trial.rollout.learned > 0.1, trial.result.rate


class Alarms(NamedTuple):
    halted: bool
    widened: bool
    proven_rate: bool


def no_difference(seed, days=365, units=800, max_loss="auto"):
    """Bills are lognormal, units come and go, money is known 3 days late, and an operator widens twice by hand."""
    entry = np.random.default_rng([seed, 1]).integers(-days // 2, days, units).clip(0)
    trial = Trial(seed, units, days, AUTO, entry, money_age=3 * DAY, max_loss=max_loss)
    size, leaves = trial.rng.lognormal(entry / days, 1, units), entry + trial.rng.geometric(1 / 200, units)
    widened = proven = False
    for day in range(days):
        if day in (days // 3, 2 * days // 3) and not trial.rollout.halted:
            trial.set(0.25 if day < days / 2 else 0.5), trial.set(None)
        trial.earn(size * trial.rng.lognormal(0, 1, units) * (trial.rng.random(units) < 0.2) * (day < leaves))
        share, result = trial.rollout.learned, trial.look()
        widened |= trial.rollout.learned > share
        proven |= result.rate is not None and not result.rate_low <= 0 <= result.rate_high
        if trial.rollout.halted:
            break
    return Alarms(bool(trial.rollout.halted or trial.rollout.explorers_halted), widened, proven)


def rate_covers(seed, stores, days=84):
    """Whether the interval held the true weekly rate at every weekly look that gave one. It is 10% of the takings."""
    trial = Trial(seed, 40 if stores else 3000, days, Rollout(0.5, 0) if stores else Rollout())
    size = trial.rng.lognormal(-0.125, 0.5, len(trial.prior))
    noise = (lambda: trial.rng.normal(1, 0.2, len(size))) if stores else (lambda: trial.rng.exponential(1, len(size)))
    trial.prior, covered = sum(100 * size * noise() for _ in range(28)), []
    for day in range(days):
        trial.earn(100 * size * noise() * (1 + 0.1 * trial.learned))
        if day % 7 == 6 and (result := trial.look()).rate is not None:
            covered.append(result.rate_low <= 70 <= result.rate_high)
    return bool(covered) and all(covered)


def width_with_history(seed, units=4000):
    """The interval's width with earlier rewards that correlate at 0.9, over that without them."""
    widths = []
    for uses_them in (1, 0):
        trial = Trial(seed, units, 1, Rollout(0.5, 0))
        earlier, noise = trial.rng.normal(size=(2, units))
        trial.prior = uses_them * (50 + 10 * earlier)
        trial.earn(50 + 10 * (0.9 * earlier + np.sqrt(1 - 0.81) * noise) + trial.learned)
        widths.append(trial.look().lift_high - trial.result.lift_low)
    return widths[0] / widths[1]


def carried_over(seed, units=10_000):
    """A bad policy puts purchases off. After the off switch both arms act alike. Whether a gain was ever proven."""
    trial = Trial(seed, units, 37, gap=None)
    due, proven = trial.rng.integers(0, 30, units), False
    for day in range(37):
        if day in (20, 22):
            trial.set(0 if day == 20 else None)
        put_off = (day < 20) & (due == day) & trial.learned & (trial.rng.random(units) < 0.5)
        due = np.where(put_off, trial.rng.integers(22, 36, units), due)
        trial.earn(100.0 * (due == day))
        due = due + 30 * (due == day)
        proven |= day >= 22 and trial.look().lift_low > 0
    return proven


def rare_loss(seed, days=60, units=3000):
    """The learned arm gains 1 a day, and loses 2,000 once in 2,000. Whether total, verdict and share rose."""
    trial, total, verdict = Trial(seed, units, days, AUTO), False, False
    for _ in range(days):
        trial.earn(trial.rng.exponential(5, units) + trial.learned * (1 - 2000 * (trial.rng.random(units) < 0.0005)))
        result = trial.look()
        total, verdict = total or result.lift_low > 0, verdict or result.verdict == "gain"
    return total, verdict, trial.rollout.learned > 0.1


def until_stopped(trial, days, rewards):
    """The day on which either arm was halted, or None."""
    for day in range(days):
        trial.earn(rewards(day))
        trial.look()
        if trial.rollout.halted or trial.rollout.explorers_halted:
            return day + 1
    return None


def losing_stores(seed, share):
    """Of 40 stores, the learned arm's lose half their takings."""
    trial = Trial(seed, 40, 60, Rollout(share, 0.0))
    return until_stopped(trial, 60, lambda day: trial.rng.normal(1000, 100, 40) * (1 - 0.5 * trial.learned)), trial


def losing_explorers(seed):
    trial = Trial(seed, 5000, 30)
    return until_stopped(trial, 30, lambda day: trial.rng.exponential(20, 5000) - 10 * (trial.arms == EXPLORER)), trial


def losing_visitors(seed, daily=200, neutral_days=200):
    """Each unit comes once. After the neutral days the learned arm loses 20 a visitor. The days from then to a halt."""
    entry = np.arange((neutral_days + 30) * daily) // daily
    trial = Trial(seed, len(entry), neutral_days + 30, Rollout(0.5), entry, gap=None, one_step=True)
    spent = trial.rng.exponential(50, len(entry)) - 20 * trial.learned * (entry >= neutral_days)
    for day in range(neutral_days):
        trial.earn(spent * (entry == day))
    return until_stopped(trial, 30, lambda day: spent * (entry == neutral_days + day)), trial
