"""The learning budget: what learning has cost within a year, what it may cost, and how many explorers that pays for."""

import math
from collections.abc import Sequence

import numpy as np

from spdstream.experiment.cohort import LEARNED, REWARD, Epoch
from spdstream.experiment.differences import Differences, differences
from spdstream.experiment.earnings import earnings
from spdstream.experiment.moments import Moments
from spdstream.experiment.results import Earned, Learning
from spdstream.experiment.views import YEAR, Views
from spdstream.ledger.schema import DAY

SHARES = (0.0, 0.025, 0.05, 0.1, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8)
LEAST_CONTROL = 0.1
_BLIND_SHARE = 0.1  # the most explorers while their present cost is unknown
_Z = 1.65  # one run in twenty lies beyond
_MARGIN = 0.85  # of the budget, as takings are only foreseen, and a cost shows late
# In standard errors. Noise grows with time and stays when exploring stops, so a rise must leave much room for it.
# A return to a share that was held before takes nobody from the control, and so adds no noise.
_TO_RISE, _TO_RETURN, _TO_STAY = 3.5, 2.0, 1.3
_UNSEEN_LOSS = 0.2  # of an explorer's takings. Until units have settled, a loss of that size may just not have shown
_WEEK = 7 * DAY


def learning(
    budget: float, views: Views, moments: Moments, learned: Differences, explorers: Differences, epochs: list[Epoch]
) -> Learning | None:
    """None until there is a figure."""
    found = earnings(moments, views.all)
    year, recent, settled = (found[place] for place in views.pooled)
    if year is None or recent is None:
        return None
    span, period = views.span(recent.since), views.calendar.period
    still_to_come = max(YEAR - views.span(year.since), 0) * abs(recent.by_the_old_rule) / span
    # Rates are for each explorer and period. Only that of settled units shows whether a gain was borrowed.
    with np.errstate(invalid="ignore", divide="ignore"):
        rates, errors = explorers.value / explorers.periods, explorers.error / explorers.periods
        vagueness = (explorers.error / (_UNSEEN_LOSS * explorers.control))[views.lasting] ** 2
    rate, lasting = (_beyond_noise(rates[view], errors[view]) for view in (views.recent, views.lasting))
    lasting /= 1 + float(np.nan_to_num(vagueness))  # the first few to settle must not speak for everyone's whole year
    periods = differences(moments, LEARNED).periods * moments.enrolled
    mean_share = _mean_share(epochs, year.since, year.until)
    exposure = float(periods[views.pooled[0]]) * mean_share
    cost = -year.total
    if not math.isfinite(lasting):
        before = settled.total if settled else 0.0
        unsettled = abs(_beyond_noise(year.total - before, year.error))
        cost, rate = max(cost, max(-before, 0) * (unsettled > 0) + unsettled), -abs(rate)
    elif lasting < 0:
        cost, rate = max(cost, -lasting * exposure), min(lasting, rate)
    horizon, held = views.horizon, views.until - epochs[-1].start
    ahead = horizon / span * float(periods[views.pooled[1]])
    error_ahead = ahead * float(errors[views.recent])
    ahead *= 1 + (cost > max(-year.total, 0))  # what was borrowed takes the whole time of settling to show
    # Where every unit has so far brought in the same, as on the way to a distant goal, any loss may be waiting.
    unseen = _UNSEEN_LOSS if year.error > 1e-6 * abs(year.by_the_old_rule) else 1.0
    is_behind = learned.value[views.whole] < -_TO_STAY * learned.error[views.whole]
    return Learning(
        allowed=budget * (abs(year.by_the_old_rule) + still_to_come),
        cost=cost,
        error=year.error,
        control=year.control_units / (year.units + year.control_units),
        ahead=ahead * max(-rate, 0) if math.isfinite(rate) else None,
        error_ahead=error_ahead if math.isfinite(error_ahead) else None,
        may_widen=held >= (min(period, _WEEK) - min(views.calendar.beat, DAY) if epochs[-1].explorers else horizon),
        until=year.until,
        most=1.0 if settled else budget * YEAR / (unseen * min(max(views.settle, period), YEAR)),
        policy_loses=bool(is_behind and learned.value[views.headline[REWARD]] < 0),
        explored=mean_share * min(views.span(year.since) / YEAR, 1.0),
    )


def _beyond_noise(estimate: float, error: float) -> float:
    """Shrunk as by James and Stein: to 0 while chance explains it, and hardly at all once it is plain."""
    return float(estimate * max(1 - (_Z * error / estimate) ** 2, 0)) if estimate else 0.0


def _mean_share(epochs: list[Epoch], since: float, until: float) -> float:
    edges = np.clip([*(epoch.start for epoch in epochs), until], since, until)
    return float(np.average([epoch.explorers for epoch in epochs], weights=np.diff(edges) + 1e-9))


def affordable(found: Learning, earlier: Sequence[Earned], now: float, widest: float, most: float) -> float:
    """The explorers' next share. It falls as far as it must, and rises by a step if that leaves room to spare.

    A unit that has explored is no control again. So a share is affordable only if the control that it leaves can still
    show that the budget is kept. After a false alarm it returns towards the `widest` so far, with no small steps.
    """
    cost, earlier_error = _with_earlier_phases(found, earlier)

    def fits(share: float, errors: float) -> bool:
        control = min(found.control, LEAST_CONTROL + most - share) if share > now else found.control
        noise = found.error * math.sqrt((1 / control - 1) / (1 / found.control - 1))
        doubt = math.hypot(noise, share * (found.error_ahead or 0), earlier_error)
        return cost + (1 + (share > now)) * share * (found.ahead or 0) + errors * doubt <= _MARGIN * found.allowed

    if now > found.most or not fits(now, _TO_STAY):
        return max(
            share for share in SHARES if not share or (share < now and share <= found.most and fits(share, _TO_STAY))
        )
    if found.may_widen and cost < _TO_STAY * found.error:
        # After little exploring, a cost that hides in the noise may be a steep one. Half a year may at most double it.
        limit = min(widest, most, found.most, 2 * found.explored, _BLIND_SHARE if found.ahead is None else 1)
        if earlier_shares := [share for share in SHARES if now < share <= limit and fits(share, _TO_RETURN)]:
            return max(earlier_shares)
    wider = min(next((share for share in SHARES if share > now), now), most)
    is_due = found.may_widen and (found.ahead is not None or now < _BLIND_SHARE)
    return wider if is_due and now < wider <= found.most and fits(wider, _TO_RISE) else now


def spent_by_the_policy(found: Learning, earlier: Sequence[Earned]) -> float | None:
    """The year's cost, if the learned arm must stop too. That ends all learning, so much noise is not enough."""
    cost, earlier_error = _with_earlier_phases(found, earlier)
    may_be_spent = cost + _TO_STAY * math.hypot(found.error, earlier_error) > _MARGIN * found.allowed
    return cost if found.policy_loses and may_be_spent and cost > found.allowed / 2 else None


def _with_earlier_phases(found: Learning, earlier: Sequence[Earned]) -> tuple[float, float]:
    """The year's cost, and the error of the earlier phases' part in it."""
    losses = [one for one in earlier if one.until > found.until - YEAR and one.total < 0]
    return found.cost - sum(one.total for one in losses), math.hypot(*(one.error for one in losses))
