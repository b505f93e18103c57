"""Chooses the period and the time to settle, and lays out the comparisons of one look."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from spdstream.experiment.cohort import REWARD, Cohort, Epoch, Units, View
from spdstream.experiment.moments import Calendar
from spdstream.experiment.plan import Plan
from spdstream.ledger.schema import DAY

HEADLINE_PERIODS = 8
INSTANT = 1e-6  # seconds; a stretch leaves out its own start
YEAR = 365.0 * DAY
_WEEK = 7.0 * DAY
_PERIODS = {
    6.0: 60.0,
    360.0: 3600.0,
    DAY / 10: float(DAY),
    2 * _WEEK: _WEEK,
    math.inf: 30.0 * DAY,
}  # by the longest gap
_PLOTTED_PERIODS = 13
_MOST_SEGMENTS = 20  # of each field


class Phase(NamedTuple):
    """What is known of a phase before its units are read. Times are the records' own, in seconds.

    `money_age` is how long named outcomes take, `gap` the usual one between a unit's decisions, and `reward_gap` that
    between its rewards. Money is known by its time only after `dated_from`.
    """

    number: int
    epochs: list[Epoch]
    now: float
    money_age: float = 0.0
    gap: float | None = None
    reward_gap: float = 0.0
    look_ahead: float = 0.0
    metrics: tuple[str, ...] = ()
    voids: tuple[tuple[float, float], ...] = ()
    ended: float = math.inf
    dated_from: float = -math.inf


def period_for(gap: float | None, one_step: bool) -> float:
    """A round length that holds several of a unit's decisions.

    >>> period_for(3 * DAY, False) / DAY, period_for(None, True) / DAY
    (7.0, 1.0)
    """
    if gap is None:
        return DAY if one_step else _WEEK
    return next(period for longest, period in _PERIODS.items() if gap <= longest)


def reward_gap(units: Units, rewards: int, phase: Phase, plan: Plan) -> float:
    """The time that these units were current, over their number of rewards. It needs no unit to have had two."""
    patience = HEADLINE_PERIODS * period_for(phase.gap, plan.one_step)
    ends = np.minimum(units.last_seen + patience, min(phase.now, phase.ended))
    return float((ends - np.maximum(units.entered, phase.dated_from)).clip(0).sum() / max(rewards, 1))


def _first_step(entered: np.ndarray, beat: float) -> float:
    """The time that a phase's first moment stands for: a whole beat if units come in batches, and none if at any time.

    `entered` is in seconds since that moment.

    >>> _first_step(np.zeros(100), 7), _first_step(np.arange(100) % 7, 7), round(_first_step(np.arange(700) / 50, 7))
    (7.0, 1.0, 0)
    """
    first = entered[entered < beat]
    return beat - float(np.quantile(first.clip(0), 0.95)) if len(first) else 0.0


class Views:
    """`all` are the views, and the other attributes give places in it."""

    def __init__(self, phase: Phase, plan: Plan, sample: Cohort, details: bool) -> None:
        self._places: dict[View, int] = {}
        self._start = max(phase.epochs[0].start - INSTANT, phase.dated_from)
        period = period_for(phase.gap, plan.one_step)
        one_off = plan.one_step and phase.gap is None
        self.calendar = Calendar(
            period, 0.0 if one_off else HEADLINE_PERIODS * period, phase.gap or 0.0, one_off, phase.voids
        )
        self.until = min(phase.now - phase.money_age, phase.ended)
        self._first_step = _first_step(sample.units.entered - phase.epochs[0].start, self.calendar.beat)
        usual = 0.0 if one_off else max(phase.look_ahead / 2, 2 * phase.reward_gap)
        self.settle = usual if plan.settle is None else plan.settle

        self.whole = self._place(View(-math.inf, phase.ended))
        settled_by = self.until - self.settle
        self.settled = self._place(View(-math.inf, self.until, entered_by=settled_by))
        lately = self._latest(self.settle / 2 or period)
        self.lately = self._place(lately._replace(entered_by=settled_by, unmoved=True))

        headline = self._latest(HEADLINE_PERIODS * period)
        self.headline = {name: self._place(headline._replace(metric=name)) for name in (REWARD, *phase.metrics)}
        age = max((self.until - self._start) / period, 1)
        doubling = [self._latest(2**power * period) for power in range(math.ceil(math.log2(age)) + 1)]
        self.windows = {
            name: [self._place(view._replace(metric=name)) for view in doubling] for name in (REWARD, *plan.guards)
        }
        self.segments = {
            (field, value): self._place(headline._replace(segment=(field, value)))
            for field, values in sample.units.segments.items()
            for value, _ in sorted(Counter(values.tolist()).most_common(_MOST_SEGMENTS))
        }
        self.horizon = period * round(min(max(self.settle / 2 / period, 2), HEADLINE_PERIODS))  # of the learning budget
        self.recent = self._place(recent := self._latest(self.horizon))
        year = self._latest(YEAR)._replace(pooled=True)
        pooled = year, recent._replace(pooled=True), year._replace(until=max(settled_by, year.after))
        self.pooled = [self._place(view) for view in pooled]
        half_way = max((self._start + self.settle + self.until) / 2, self.until - YEAR / 2)
        lasting = View(min(half_way, self.until), self.until, entered_by=half_way - self.settle, unmoved=True)
        self.lasting = self._place(lasting)
        self.by_period = [self._place(view) for view in self._plotted(age)] if details else []
        ages = [period * 2**power for power in range(len(doubling) - 1)] if details else []
        self.by_age = [
            self._place(View(-math.inf, self.until, entered_by=self.until - old, age=old))
            for old in (ages if phase.dated_from == -math.inf else ())
        ]
        self.all = list(self._places)

    def span(self, after: float) -> float:
        """The seconds that the money from `after` until now stands for."""
        return self.until - max(after, self._start) + self._first_step * (after <= self._start)

    def _place(self, view: View) -> int:
        return self._places.setdefault(view, len(self._places))

    def _latest(self, seconds: float) -> View:
        return View(max(self.until - seconds, self._start), self.until)

    def _plotted(self, age: float) -> list[View]:
        """The whole phase, in stretches of whole periods."""
        periods = math.ceil(age / _PLOTTED_PERIODS)
        step = periods * self.calendar.period
        ends = [self.until - step * back for back in reversed(range(math.ceil(age / periods)))]
        return [View(max(end - step, self._start), end) for end in ends]
