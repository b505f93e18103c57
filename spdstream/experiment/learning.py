"""The learning budget: what learning has cost within a year, what it may cost, and how many explorers that pays for."""

import math
from collections.abc import Sequence

import numpy as np

from spdstream.experiment.cohort import LEARNED, Epoch
from spdstream.experiment.differences import Differences, differences
from spdstream.experiment.earnings import earnings
from spdstream.experiment.moments import Moments
from spdstream.experiment.results import Earned, Learning
from spdstream.experiment.views import YEAR, Views

SHARES = (0.0, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8)
_Z = 1.65  # one run in twenty lies beyond
_MARGIN = 0.9  # of the budget, as the year's takings are only foreseen
_REST = 8  # periods before exploring that has stopped is tried again


def learning(
    budget: float, views: Views, moments: Moments, explorers: Differences, epochs: list[Epoch]
) -> Learning | None:
    """None until there is a figure."""
    found = earnings(moments, views.all)
    year, recent, settled = (found[place] for place in views.pooled)
    if year is None or recent is None:
        return None
    span, period = recent.until - recent.since + views.first_step, views.calendar.period
    still_to_come = max(YEAR - (year.until - year.since) - views.first_step, 0) * abs(recent.by_the_old_rule) / span
    # Rates are for each explorer and period. Only that of settled units shows whether a gain was borrowed.
    with np.errstate(invalid="ignore", divide="ignore"):
        rates, errors = explorers.value / explorers.periods, explorers.error / explorers.periods
    rate, lasting = float(rates[views.recent]), float(rates[views.lasting])
    periods = differences(moments, LEARNED).periods * moments.enrolled
    exposure = float(periods[views.pooled[0]]) * _mean_share(epochs, year.since, year.until)
    cost = -year.total
    if not math.isfinite(lasting):
        before = settled.total if settled else 0.0
        cost, rate = max(cost, max(-before, 0) + abs(year.total - before)), -abs(rate)
    elif (lasting := lasting + (cost > 0) * float(errors[views.lasting])) < 0:
        cost, rate = max(cost, -lasting * exposure), min(lasting, rate)
    ahead = max(views.settle / 2, 2 * period) / span * float(periods[views.pooled[1]])
    error_ahead = ahead * float(errors[views.recent])
    return Learning(
        allowed=budget * (abs(year.by_the_old_rule) + still_to_come),
        cost=cost,
        error=year.error,
        ahead=ahead * max(-rate, 0) if math.isfinite(rate) else None,
        error_ahead=error_ahead if math.isfinite(error_ahead) else None,
        periods_held=(views.until - epochs[-1].start + views.calendar.beat) / period,
        until=year.until,
    )


def _mean_share(epochs: list[Epoch], since: float, until: float) -> float:
    edges = np.clip([*(epoch.start for epoch in epochs), until], since, until)
    return float(np.average([epoch.explorers for epoch in epochs], weights=np.diff(edges) + 1e-9))


def affordable(found: Learning, earlier: Sequence[Earned], now: float, most: float) -> float:
    """The explorers' next share. It falls as far as it must, and rises by a step if twice the time ahead would fit."""
    earlier = [one for one in earlier if one.until > found.until - YEAR]
    cost = found.cost + sum(max(-one.total, 0) for one in earlier)
    doubt = [found.error, *(one.error for one in earlier if one.total < 0)]

    def fits(share: float, times: float = 1.0) -> bool:
        ahead, error = (times * share * (one or 0) for one in (found.ahead, found.error_ahead))
        return cost + ahead + _Z * math.hypot(*doubt, error) <= _MARGIN * found.allowed

    if not fits(now):
        return max(share for share in SHARES if not share or (share < now and fits(share)))
    wider = min(next((share for share in SHARES if share > now), now), most)
    is_due = found.periods_held >= (1 if now else _REST) and (found.ahead is not None or now < SHARES[3])
    return wider if is_due and wider > now and fits(wider, 2) else now
