"""Whether a window shows a loss past its limit, and why a guard cannot act."""

import math

import numpy as np

from spdstream.experiment.cohort import REWARD, View
from spdstream.experiment.differences import LEAST_EARNERS, LEAST_UNITS, Differences
from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Breach

# A year has thousands of looks at windows. That there is a loss must survive them all, and its size need not.
_Z_ANY_LOSS, _Z_PAST_THE_LIMIT = 4.3, 2.8


def breach(
    arm: str, metric: str, plan: Plan, views: list[View], found: list[Differences], windows: list[int]
) -> Breach | None:
    """The worst of these windows, among all units and among newcomers. A loss is counted per current unit."""
    limit = plan.limits[metric]
    sign = math.copysign(1, limit)
    worst: Breach | None = None
    for differences in found:
        harm, error = sign * differences.value[windows], differences.error[windows]
        proven = harm > differences.multiplier(_Z_ANY_LOSS)[windows] * error
        if not proven.any():
            continue
        at_least = harm - differences.multiplier(_Z_PAST_THE_LIMIT)[windows] * error
        current = np.maximum(differences.current[windows], 1e-9)
        # Where rewards are costs, the share is of what the control pays.
        allowed = abs(limit) + plan.share_allowed(metric) * np.abs(differences.control[windows]) / current
        at_least = np.where(proven & (at_least / current > allowed), at_least / current, 0)
        place = int(at_least.argmax())
        if at_least[place] > (worst.at_least if worst else 0):
            view = views[windows[place]]
            worst = Breach(arm, metric, float(at_least[place]), sign > 0, view.until - view.after)
    return worst


def too_few(arm: str, units: dict[str, int]) -> str | None:
    if min(units[arm], units["control"]) >= LEAST_UNITS:
        return None
    sizes = f"{units[arm]:,} {arm} and {units['control']:,} control units"
    return f"it takes {LEAST_UNITS} units in both arms, and there are {sizes}; with few units, make the arms equal"


def too_quiet(metric: str) -> str:
    if metric == REWARD:
        return f"it takes {LEAST_EARNERS} units with a reward; check that outcomes are sent"
    return f"no outcome has the metric {metric}; check its name"
