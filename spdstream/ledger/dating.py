"""When the day ends, for an outcome that has a date and no time."""

from datetime import UTC, datetime, time, timedelta, tzinfo

import numpy as np
import pyarrow as pa

from spdstream.ledger.schema import DAY

QUARTER_HOUR = 900  # every zone's midnight falls on one
_LEAST_OUTCOMES = 20
_YEARS = (-6e10, 2.5e11)  # those that Python's dates reach


def midnights(moments: np.ndarray, zone: tzinfo) -> pa.Table:
    """Those of the moments that begin a day in UTC or in the zone, each with the last instant of that date there."""
    found = {}
    for moment in np.unique(moments[(moments % QUARTER_HOUR == 0) & (moments.clip(*_YEARS) == moments)]).tolist():
        start = datetime.fromtimestamp(moment, UTC if moment % DAY == 0 else zone)
        if start.time() == time():
            found[moment] = datetime.combine(start.date() + timedelta(1), time(), zone).timestamp() - 1e-6
    return pa.table([list(found), list(found.values())], pa.schema({"midnight": pa.float64(), "day_end": pa.float64()}))


def are_dates(outcomes: int, outcomes_at_midnight: int, decisions: int, decisions_at_midnight: int) -> bool:
    """Whether midnights stand for dates, as where a warehouse gives its orders' dates as timestamps."""
    most_outcomes = outcomes_at_midnight >= max(0.9 * outcomes, _LEAST_OUTCOMES)
    return most_outcomes and 2 * decisions_at_midnight < decisions
