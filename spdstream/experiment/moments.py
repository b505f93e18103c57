"""Reduces units to sums by view, stratum and arm. Their size does not depend on how many units there are.

A stratum holds the units whose part in a view began under the same shares, with newcomers apart from the rest. Arms are
taken from the hash and not from the records, so a client that errs dilutes a difference and cannot make one.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spdstream.experiment.cohort import CONTROL, LEARNED, LEFT_OUT, Cohort, Epoch, Units, View, arm_bounds, arms_within

# The columns whose products are summed. The four covariates are known at entry.
ONE, PRIOR, VALUE, VALUED, ENTERED, CAPPED, WITH_LOSSES = range(7)
# The columns that are only summed.
RAW, EARNERS, CURRENT, PERIODS, LEVEL = range(5)

_SUMS = 5
_PAIRS = np.triu_indices(7)
_CELLS_AT_ONCE = 100_000
_CAPPED_SHARE = 0.001


class Calendar(NamedTuple):
    """In seconds. A unit is current until it has been silent for `patience`, and `voids` do not count as time.

    `beat` is the usual gap between its decisions, or 0. With `one_off`, a unit counts for one period in all.
    """

    period: float
    patience: float
    beat: float = 0.0
    one_off: bool = False
    voids: tuple[tuple[float, float], ...] = ()


class Outlier(NamedTuple):
    key: int
    total: float
    excess: float  # beyond the cap


class Moments(NamedTuple):
    """`products` has the shape (views, strata, 3 arms, 7, 7), and `sums` (views, strata, 3 arms, 5).

    Odd strata hold newcomers, and the last two the units that somebody else's hash placed. `outlier` is the unit
    that lies furthest beyond the first view's caps.
    """

    products: np.ndarray
    sums: np.ndarray
    enrolled: int
    outlier: Outlier | None


def summed(cohorts: Iterable[Cohort], views: list[View], epochs: list[Epoch], calendar: Calendar) -> Moments:
    reduction = _Reduction(views, epochs, calendar)
    for cohort in cohorts:
        if len(cohort.units.key):
            reduction.add(cohort)
    return reduction.moments()


def caps(totals: np.ndarray) -> np.ndarray:
    """The bounds for winsorizing: the range of all but the outer 0.1% of earners, widened by itself on both sides.

    >>> caps(np.array([0.0, 1, 2, 3, 1e9])).tolist()
    [-1.0, 5.0]
    """
    outer = max(int(_CAPPED_SHARE * np.count_nonzero(totals)), 2 if len(totals) >= 100 else 1)
    if len(totals) <= 2 * outer:
        return np.array([-np.inf, np.inf])
    low, high = np.sort(totals)[[outer, -1 - outer]]
    return np.array([2 * low - high, 2 * high - low])


class _Reduction:
    """Caps and centres come from the first cohort."""

    def __init__(self, views: list[View], epochs: list[Epoch], calendar: Calendar) -> None:
        self._views, self._calendar = views, calendar
        self._starts, self._bounds = np.array([epoch.start for epoch in epochs]), arm_bounds(epochs)
        self._strata = 2 * len(epochs) + 2
        self._totals = np.zeros((len(views) * self._strata * 4, len(_PAIRS[0]) + _SUMS))
        self._enrolled = 0
        self._outlier: Outlier | None = None

    def add(self, cohort: Cohort) -> None:
        units = cohort.units
        valued = ~np.isnan(units.value)
        covariates = np.column_stack([units.prior, np.where(valued, units.value, 0), valued, units.entered])
        if not self._enrolled:
            self._covariate_caps = np.column_stack([caps(column) for column in covariates.T])
            self._covariate_caps[:, 2] = 0, 1
            self._covariate_centres = covariates.clip(*self._covariate_caps).mean(axis=0)
            self._caps, self._centres = np.zeros((len(self._views), 2)), np.zeros(len(self._views))
        covariates = covariates.clip(*self._covariate_caps) - self._covariate_centres

        at_once = max(_CELLS_AT_ONCE // len(units.key), 1)
        for first in range(0, len(self._views), at_once):
            places = np.arange(len(self._views))[first : first + at_once]
            views = self._views[first : first + at_once]
            totals = np.array([cohort.sums(view.metric, view.after, view.until, view.age) for view in views])
            if not self._enrolled:
                self._caps[places] = [caps(row) for row in totals]
                self._centres[places] = totals.clip(*self._caps[places].T[..., None]).mean(axis=1)
            if not first:
                self._note_outlier(units, totals[0])
            self._add_views(places, units, covariates, totals)
        self._enrolled += len(units.key)

    def moments(self) -> Moments:
        totals = self._totals.reshape(len(self._views), self._strata, 4, -1)[:, :, :LEFT_OUT]
        products = np.zeros((*totals.shape[:3], 7, 7))
        products[..., _PAIRS[0], _PAIRS[1]] = products[..., _PAIRS[1], _PAIRS[0]] = totals[..., :-_SUMS]
        return Moments(products, totals[..., -_SUMS:], self._enrolled, self._outlier)

    def _add_views(self, places: np.ndarray, units: Units, covariates: np.ndarray, totals: np.ndarray) -> None:
        """`totals` has the shape (these views, units)."""
        views = [self._views[place] for place in places]
        after, until = (np.array([[getattr(view, name)] for view in views]) for name in ("after", "until"))
        low, high = self._caps[places].T[..., None]
        columns = np.ones((7, *totals.shape))
        columns[PRIOR : ENTERED + 1] = covariates.T[:, None]
        columns[ENTERED] = np.maximum(units.entered, after) - self._covariate_centres[-1]
        columns[CAPPED] = totals.clip(low, high) - self._centres[places, None]
        columns[WITH_LOSSES] = totals.clip(max=high) - self._centres[places, None]

        addends = np.empty((self._totals.shape[1], *totals.shape))
        for pair, (one, other) in enumerate(zip(*_PAIRS, strict=True)):
            np.multiply(columns[one], columns[other], out=addends[pair])
        current = units.last_seen + self._calendar.patience > after
        periods = current * self._periods(units, after, until)
        addends[-_SUMS:] = totals, totals != 0, current, periods, totals.clip(low, high)

        groups = (places[:, None] * self._strata * 4 + self._groups(views, units, after, until)).ravel()
        members = (np.ones(len(groups)), groups, np.arange(len(groups) + 1))
        by_group = sparse.csc_array(members, shape=(len(self._totals), len(groups)))
        self._totals += by_group @ addends.reshape(len(addends), -1).T

    def _groups(self, views: list[View], units: Units, after: np.ndarray, until: np.ndarray) -> np.ndarray:
        """Each unit's stratum times 4, plus its arm."""
        unmoved = np.array([[view.unmoved] for view in views])
        at_entry, at_start = self._epoch_at(units.entered), self._epoch_at(np.nextafter(after, np.inf))
        first = np.where(unmoved, at_entry, np.maximum(at_entry, at_start))
        arms = arms_within(units.point, self._bounds[first, self._epoch_at(until)])
        foreign, pooled = np.isnan(units.point), np.array([view.pooled for view in views])
        first[pooled] = 0
        arms[:, foreign], first[:, foreign] = units.arm[foreign], len(self._starts)
        arms[pooled] = np.where(arms[pooled] == CONTROL, CONTROL, LEARNED)
        for row, view in zip(arms, views, strict=True):
            row[units.entered > min(view.until, view.entered_by)] = LEFT_OUT
            if view.segment:
                row[units.segments[view.segment[0]] != view.segment[1]] = LEFT_OUT
        return (2 * first + (units.entered > after)) * 4 + arms

    def _epoch_at(self, times: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self._starts, times, "right") - 1, 0)

    def _periods(self, units: Units, after: np.ndarray, until: np.ndarray) -> np.ndarray:
        """For how many periods of each view each unit was current."""
        calendar = self._calendar
        if calendar.one_off:
            return (units.entered > after).astype(float)
        begins, ends = np.maximum(units.entered, after), np.minimum(units.last_seen + calendar.patience, until)
        seconds = ends - begins
        for since, to in calendar.voids:
            seconds -= (np.minimum(ends, to) - np.maximum(begins, since)).clip(0)
        if calendar.beat:  # a newcomer's first decision stands for a whole step, as each later one does
            seconds = np.where(units.entered > after, (seconds // calendar.beat + 1) * calendar.beat, seconds)
        return seconds.clip(0) / calendar.period

    def _note_outlier(self, units: Units, totals: np.ndarray) -> None:
        excess = np.abs(totals - totals.clip(*self._caps[0]))
        worst = int(excess.argmax())
        if excess[worst] > (self._outlier.excess if self._outlier else 0):
            self._outlier = Outlier(int(units.key[worst]), float(totals[worst]), float(excess[worst]))
