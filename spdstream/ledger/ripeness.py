"""How old a decision must be before nearly all that follows from it is known.

Younger decisions wait, even if their unit has come back, because choosing rows by their outcome biases the counts.
"""

import math
from typing import NamedTuple

import numpy as np

_NEARLY_ALL = 0.95
YOUNG_LOG = 0.3  # of the rows, which are learned at the least
_MOST, _SEEN_TO_END = 0.8, 0.6  # that share of the returns must come within this share of the log's age
_LEAST_RETURNS = 20  # to show how long returns take
_PATIENCE = 0.1  # of the look-ahead, for which so many are waited for
_LEAST_PAYMENTS = 20  # for an action to have a delay of its own
_BURST = 0.01  # of the mean gap
DISCOUNT_PER_GAP = 0.95


class Returns(NamedTuple):
    """By decision: its age, the time until its unit's next or NaN, and whether it was said to end its episode."""

    age: np.ndarray
    gap: np.ndarray
    done: np.ndarray


class Payments(NamedTuple):
    """By outcome: how long after its decision it came, its size, and a number for the decision's action."""

    delay: np.ndarray
    size: np.ndarray
    action: np.ndarray


class Ripeness(NamedTuple):
    """In seconds. `age` is the ripe age, which is `provisional` while the log is too young to show it.

    While it is `too_young`, first returns are still coming in, and every action would seem to drive units away.
    """

    age: float
    provisional: bool
    money_age: float
    typical_gap: float | None
    return_age: float = 0.0
    too_young: bool = False


def ripeness(returns: Returns, payments: Payments, look_ahead: float | None) -> Ripeness:
    """The age by which 95% of the discounted returns have come, and 95% of each action's money."""
    gaps, chances = _kaplan_meier(returns)
    discounted = chances * np.exp(-gaps / (look_ahead or math.inf))
    money_age = money_delay(payments)
    return_age = _quantile(gaps, discounted, _NEARLY_ALL)
    reached = float(np.quantile(returns.age, 1 - YOUNG_LOG, method="lower")) if len(returns.age) else 0.0
    came, oldest = np.count_nonzero(~np.isnan(returns.gap)), float(returns.age.max(initial=0))
    # Hardly anybody has come back yet, and a few quick ones do not show that no more will.
    if is_unknown := came < min(_LEAST_RETURNS, np.count_nonzero(~returns.done) / 10):
        return_age = math.inf
    needed = max(return_age, money_age)
    # Decisions that come in a burst, as when a page asks several times, are one visit.
    visits = gaps > _BURST * gaps @ chances / (chances.sum() or 1)
    typical_gap = _quantile(gaps[visits], chances[visits], 0.5) or None
    too_young = _quantile(gaps, discounted, _MOST) > _SEEN_TO_END * oldest
    too_young |= bool(is_unknown and oldest < _PATIENCE * (look_ahead or 0))
    return Ripeness(min(needed, max(reached, 0.0)), needed > reached, money_age, typical_gap, return_age, too_young)


def money_delay(payments: Payments) -> float:
    """The longest wait of any action for 95% of its money. A rare action's refunds must not hide among the rest."""
    delay, size, action = (column[payments.size > 0] for column in payments)
    if not len(size):
        return 0.0
    size = size.clip(max=np.quantile(size, 0.99, method="lower"))  # so that one wild outcome decides nothing
    common = np.flatnonzero(np.bincount(action) >= _LEAST_PAYMENTS)
    groups = [np.ones(len(size), bool), *(action == number for number in common)]
    return max(max(_quantile(delay[rows], size[rows], _NEARLY_ALL) for rows in groups), 0.0)


def usual_look_ahead(typical_gap: float, gamma: float = DISCOUNT_PER_GAP) -> float:
    """The look-ahead that discounts by `gamma` for each typical gap.

    >>> round(usual_look_ahead(7), 1)
    136.5
    """
    return -typical_gap / math.log(gamma)


def _kaplan_meier(returns: Returns) -> tuple[np.ndarray, np.ndarray]:
    """The distinct gaps, and the chance of each. A decision with no next one is censored at its age."""
    age, gap = returns.age[~returns.done], returns.gap[~returns.done]
    came = ~np.isnan(gap)
    gaps, arrivals = np.unique(gap[came], return_counts=True)
    watched = np.sort(np.where(came, gap, age))
    hazard = arrivals / (len(watched) - np.searchsorted(watched, gaps))
    still_away = np.cumprod(np.append(1.0, 1 - hazard))[:-1]
    return gaps, still_away * hazard


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    if not weights.sum() > 0:
        return 0.0
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))
