"""Looks at one phase of the experiment, and gives the verdict that the gate, the rollout and the dashboard act on.

Intervals are wider than for a single look, by multipliers that docs/experiment.md checks on a year of daily looks.
"""

import math
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict, replace
from scipy.special import ndtr, ndtri

from spdstream.deciding.arms import ARMS
from spdstream.experiment import guards
from spdstream.experiment.cohort import CONTROL, EXPLORER, LEARNED, REWARD, Cohort, Epoch, arm_bounds
from spdstream.experiment.differences import Differences, differences
from spdstream.experiment.earnings import earnings
from spdstream.experiment.learning import learning
from spdstream.experiment.moments import ONE, PRIOR, Moments, Outlier, summed
from spdstream.experiment.plan import Plan
from spdstream.experiment.results import ARMED, Contamination, LiftAtAge, PeriodRate, Rate, Result, SegmentRate, Verdict
from spdstream.experiment.views import Phase, Views
from spdstream.policy.render.durations import duration, period_name

Z_TOTAL, Z_RATE = 3.5, 3.8
_WRONG_SIZE = 5.0  # standard errors
_OFF_BALANCE = 7.0  # standard errors; spending is skewed, so this is wider
_LEAST_FOR_BALANCE = 50  # units in each arm
_MOST_CONTAMINATED = 0.01
_AHEAD = (4, 13)  # periods
_YOUNG_PERIODS = 2
_LEAST_FOR_A_RATE = 0.125  # periods
_LEAST_IN_A_SEGMENT = 10  # units; the value of a smaller one could single somebody out


class Sources(NamedTuple):
    """`contamination` is asked for once the cohorts have been read, and `describe` puts an outlier in words."""

    cohorts: Iterable[Cohort]
    contamination: Callable[[], Contamination] = Contamination
    describe: Callable[[Outlier], str] = str


def look(phase: Phase, plan: Plan, sources: Sources, details: bool = True) -> Result:
    """Without `details` it leaves out what is only plotted."""
    cohorts = (cohort for cohort in sources.cohorts if len(cohort.units.key))
    if (first := next(cohorts, None)) is None:
        return Result(phase=phase.number)
    views = Views(phase, plan, first, details)
    moments = summed(chain([first], cohorts), views.all, phase.epochs, views.calendar)
    return _Look(phase, plan, views, moments).result(sources)


def contaminated(found: Contamination, units: int) -> str | None:
    causes = (
        (found.other_salt, units, "units were put in an arm by another salt or hash; mend that client"),
        (found.two_arms, found.recent_units, "units were lately served in another arm; a client has a stale snapshot"),
        (found.old_phase, found.recent_units, "units were lately served under an old phase, by a stale client"),
    )
    return next((f"{size:,} {text}" for size, of, text in causes if size > max(_MOST_CONTAMINATED * of, 2)), None)


class _Look:
    def __init__(self, phase: Phase, plan: Plan, views: Views, moments: Moments) -> None:
        self._phase, self._plan, self._views, self._moments = phase, plan, views, moments
        self._learned, self._explorers = differences(moments, LEARNED), differences(moments, EXPLORER)
        self._sizes = moments.products[views.whole, :, :, 0, 0]
        self._units = dict(zip(ARMS, self._sizes.sum(axis=0).astype(int).tolist(), strict=True))
        self._totals, self._rates = self._learned.bounds(Z_TOTAL), self._learned.bounds(Z_RATE)

    def result(self, sources: Sources) -> Result:
        views, moments = self._views, self._moments
        result = Result(
            phase=self._phase.number,
            units=self._units,
            moved=moments.enrolled - sum(self._units.values()),
            wrong_sizes=_sample_ratio_mismatch(self._sizes, self._phase.epochs),
            contamination=sources.contamination(),
            period=views.calendar.period,
            until=views.until,
            settle=views.settle,
            one_off=views.calendar.one_off,
            young=views.until - self._phase.epochs[0].start < _YOUNG_PERIODS * views.calendar.period,
            **self._lifts(),
            **self._headline(),
            **self._guards(),
            **self._details(),
        )
        verdict, why = self._verdict(result)
        latest = self._phase.epochs[-1]
        held = views.until - latest.start >= max(views.calendar.period, views.settle / 2)
        widens_from = latest.learned if verdict == "gain" and held else None
        outlier = moments.outlier if self._dominates(moments.outlier) else None
        result = replace(result, verdict=verdict, why=why, widens_from=widens_from)
        budget = None if self._is_brief else self._plan.learning_budget
        arms = self._learned, self._explorers
        return replace(
            result,
            outlier=outlier and sources.describe(outlier),
            earned=earnings(moments, views.all)[views.pooled[0]],
            learning=learning(budget, views, moments, *arms, self._phase.epochs) if budget else None,
            advice=_advice(result, latest),
        )

    def _lifts(self) -> dict[str, Any]:
        whole, learned, found = self._views.whole, self._learned, dict[str, Any]()
        for name, arm in (("lift", learned), ("explorers_lift", self._explorers)):
            low, high = self._totals if arm is learned else arm.bounds(Z_TOTAL)
            found |= {
                name: _number(arm.value[whole]),
                f"{name}_low": _number(low[whole]),
                f"{name}_high": _number(high[whole]),
            }
        if found["lift"] is None:
            return found | {"problem": guards.too_few("learned", self._units) or guards.too_quiet(REWARD)}
        return found | {
            "problem": None,
            "raw_lift": float(learned.raw[whole]),
            "total": found["lift"] * self._units["learned"],
            "information": float(learned.error[whole] * learned.units[whole]) ** 2,
        }

    def _rate(self, view: int, bounds: tuple[np.ndarray, np.ndarray] | None = None) -> Rate:
        low, high = bounds or self._rates
        if not (periods := self._learned.periods[view]) > 0:
            return Rate()
        return Rate(*(_number(column[view] / periods) for column in (self._learned.value, low, high)))

    @property
    def _is_brief(self) -> bool:
        """Scaled up from a moment, a rate would be absurd."""
        views = self._views
        return views.span(-math.inf) < _LEAST_FOR_A_RATE * views.calendar.period and not views.calendar.one_off

    def _headline(self) -> dict[str, Any]:
        views, learned = self._views, self._learned
        view = views.headline[REWARD]
        window = views.until - views.all[view].after
        if (rate := self._rate(view)).rate is None or self._is_brief:
            return {}
        unit_periods = self._moments.enrolled * learned.periods[view]
        return asdict(rate) | {
            "window": window,
            "raw_rate": float(learned.raw[view] / learned.periods[view]),
            "rate_for_all": float(rate.rate * unit_periods * views.calendar.period / views.span(views.all[view].after)),
            "detectable": self._detectable(),
        }

    def _detectable(self) -> dict[str, float]:
        """A rate's variance over w periods is a + b / w, where a comes from lasting differences between units.

        Only newcomers make a smaller.
        """
        views, learned = self._views, self._learned
        known = [view for view in views.windows[REWARD] if learned.error[view] > 0 and learned.periods[view] > 0]
        ends = [known[0], known[-1]]
        short, long = (learned.error[ends] / learned.periods[ends]) ** 2
        brief, age = (views.span(views.all[view].after) / views.calendar.period for view in ends)
        fading = min((short - long) / (1 / brief - 1 / age), long * age) if age > 2 * brief else long * age
        lasting = long - max(fading, 0) / age
        multiplier = float(learned.multiplier(Z_TOTAL)[ends[1]])
        growth = differences(self._moments, LEARNED, newcomers=True).units[ends[0]] / brief / learned.units[ends[1]]
        variances = {more: max(lasting, 0) / (1 + growth * more) + max(fading, 0) / (age + more) for more in _AHEAD}
        return {str(more): multiplier * math.sqrt(variance) for more, variance in variances.items()}

    def _guards(self) -> dict[str, Any]:
        views, breaches, states = self._views, [], {}
        for name, arm, found in (("guard", LEARNED, self._learned), ("explorers_guard", EXPLORER, self._explorers)):
            states[name] = self._cannot_act(ARMS[arm], found) or ARMED
            both = [found, differences(self._moments, arm, newcomers=True)] if self._plan.limits else []
            for metric in self._plan.limits:
                breaches.append(guards.breach(ARMS[arm], metric, self._plan, views.all, both, views.windows[metric]))
        return states | {"breaches": tuple(filter(None, breaches))}

    def _cannot_act(self, arm: str, found: Differences) -> str | None:
        if few := guards.too_few(arm, self._units):
            return few
        if self._views.until < self._phase.epochs[0].start:
            return f"money comes {duration(self._phase.money_age)} after its decision, and no unit is that old yet"
        if unseen := [metric for metric in self._plan.guards if metric not in self._phase.metrics]:
            return guards.too_quiet(unseen[0])
        return guards.too_quiet(REWARD) if np.isnan(found.value[self._views.windows[REWARD]]).all() else None

    def _details(self) -> dict[str, Any]:
        views, learned = self._views, self._learned
        # Bonferroni's correction, for looking at many segments.
        by_segment = learned.bounds(-ndtri(ndtr(-Z_RATE) / len(views.segments))) if views.segments else None
        segments = (
            SegmentRate(
                **asdict(self._rate(view, by_segment)), field=field, value=value, units=int(learned.units[view])
            )
            for (field, value), view in views.segments.items()
            if learned.units[view] >= _LEAST_IN_A_SEGMENT
        )
        by_period = (PeriodRate(**asdict(self._rate(view)), until=views.all[view].until) for view in views.by_period)
        by_age = (
            LiftAtAge(views.all[view].age, float(learned.value[view]), float(learned.error[view]))
            for view in views.by_age
            if learned.error[view] > 0
        )
        if self._is_brief:
            return {}
        return {
            "metrics": {name: self._rate(view) for name, view in views.headline.items() if name != REWARD},
            "segments": tuple(segments),
            "by_period": tuple(rate for rate in by_period if rate.rate is not None),
            "by_age": tuple(by_age),
        }

    def _verdict(self, result: Result) -> tuple[Verdict, str]:
        views, learned = self._views, self._learned
        if result.wrong_sizes:
            return "unsound", "the arms' sizes do not fit their shares, so some records are being lost"
        if cause := contaminated(result.contamination, self._moments.enrolled):
            return "unsound", cause
        if _differ_before_entry(self._moments.products[views.whole]):
            return (
                "unsound",
                "the arms' money before their first decision differs, so one arm's outcomes are dated early",
            )
        if result.problem:
            return "waiting", result.problem
        if (result.rate_high or 0) < 0:
            return "loss", "the learned arm now earns less than the control"
        if np.isnan(learned.value[views.settled]):
            return "waiting", f"too few units are {duration(views.settle)} old, as --settle asks"
        if not self._totals[0][views.settled] > 0:
            return "unclear", "no gain is proven among the units that have settled"
        lately = learned.value[views.lately]
        if (result.rate or 0 if np.isnan(lately) else lately) < 0:
            return "unclear", "the total is up, but settled units have lately earned less; it may only have come sooner"
        return "gain", "a gain is proven among settled units, and it lasts"

    def _dominates(self, outlier: Outlier | None) -> bool:
        """Whether, uncapped, it would move a mean of the smaller arm by more than the interval's half-width."""
        smaller = max(min(self._units["learned"], self._units["control"]), 1)
        return outlier is not None and outlier.excess / smaller > Z_TOTAL * self._learned.error[self._views.whole]


def _advice(result: Result, shares: Epoch) -> str | None:
    """Whether equal arms would soon prove a rate that these will not."""
    half, least = (1 - shares.explorers) / 2, result.detectable.get(str(_AHEAD[-1]))
    if result.verdict not in ("waiting", "unclear") or not least or not 0 < shares.learned < half - 0.1:
        return None
    narrowing = math.sqrt(2 / half / (1 / shares.learned + 1 / (2 * half - shares.learned)))
    if not narrowing * least < (result.rate or 0) < least:
        return None
    soon = f"{_AHEAD[-1]} more {period_name(result.period or 0)}s"
    return f"if this rate holds, a share of {half:.0%} would prove it in about {soon}, and this share would not"


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _differ_before_entry(products: np.ndarray) -> bool:
    """Chance alone parts the arms until they are treated. `products` are of shape (strata, arms, columns, columns)."""
    both = products[:, [CONTROL, LEARNED]]
    both = both[(both[..., ONE, ONE] > 0).all(axis=1)]
    sizes, sums = both[..., ONE, ONE], both[..., ONE, PRIOR]
    units = sizes.sum(axis=1)
    spread = (both[..., PRIOR, PRIOR].sum(axis=1) - sums.sum(axis=1) ** 2 / units) / (units - 1)
    excess = sums[:, 1] - sizes[:, 1] * sums.sum(axis=1) / units
    variance = (spread * sizes.prod(axis=1) / units).sum()
    are_many = len(sizes) and sizes.sum(axis=0).min() >= _LEAST_FOR_BALANCE
    return bool(are_many and abs(excess.sum()) > _OFF_BALANCE * np.sqrt(abs(variance)) + 1e-6)


def _sample_ratio_mismatch(sizes: np.ndarray, epochs: list[Epoch]) -> bool:
    """`sizes` are the units compared since entry, of shape (strata, arms)."""
    learned, low, high, explorers = arm_bounds(epochs)[:, -1].T
    shares = np.column_stack([(high - low).clip(0), learned, 1 - explorers])
    chances = shares / shares.sum(axis=1, keepdims=True).clip(1e-12)
    counted = sizes[:-2].reshape(len(epochs), 2, 3).sum(axis=1)
    expected = counted.sum(axis=1, keepdims=True) * chances
    spread = np.sqrt((expected * (1 - chances)).sum(axis=0))
    return bool((np.abs((counted - expected).sum(axis=0)) > _WRONG_SIZE * spread + 3).any())
