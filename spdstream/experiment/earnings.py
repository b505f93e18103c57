"""The money that all units brought in, less what they would have under the old rule.

Every unit that the hash has kept in the control throughout is set against all the others. So exploring is paid for, and
so is what carries over once a unit's arm has changed.
"""

import math

import numpy as np

from spdstream.experiment.cohort import LEARNED, View
from spdstream.experiment.differences import differences
from spdstream.experiment.moments import Moments
from spdstream.experiment.results import Earned

_Z_ONE_LOOK = 2.1  # a little over 1.96, as spending is skewed


def earnings(moments: Moments, views: list[View]) -> list[Earned | None]:
    """For each view, which must be `pooled` to mean anything. None where there is too little to go by."""
    found, treated = differences(moments, LEARNED), moments.products[:, :, LEARNED, 0, 0].sum(axis=1)
    low, high, total, error = np.array([*found.bounds(_Z_ONE_LOOK), found.value, found.error]) * treated

    def of(place: int, view: View) -> Earned:
        money = (float(column[place]) for column in (total, low, high, error, found.control * found.units))
        sizes = int(treated[place]), int(found.units[place] - treated[place])
        return Earned(view.after, view.until, *money, *sizes)  # type: ignore[arg-type,call-arg]

    return [of(place, view) if math.isfinite(total[place]) else None for place, view in enumerate(views)]
