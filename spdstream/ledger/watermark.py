"""How far time has come, by the records themselves. It is worked out afresh, so no wild date does lasting harm."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from spdstream.ledger.reader import Reader
from spdstream.ledger.schema import DAY

_LATEST_ARRIVALS = 1000
_CROWD = 50  # a time that this many records have reached is no slip, even if older ones arrived since
_LONGEST_STRIDE = 31  # days, between a simulation's steps
_REAL = "FROM events WHERE NOT in_void(time)"
SLACK = 3600  # seconds by which a record's time may lie past the present


class Watermark(NamedTuple):
    """`now` is None until there are two records. `ahead` counts those dated in the future, which wait."""

    now: float | None
    ahead: int = 0


def read_watermark(reader: Reader, present: float, unread: Collection[str] = ()) -> Watermark:
    """The latest time that two records have reached, held back by the `unread` sources, which have more."""
    horizon = present + SLACK
    witnesses = _latest(reader, "arrived DESC, position DESC", _LATEST_ARRIVALS, np.inf)
    if 2 * np.count_nonzero(witnesses > horizon) > len(witnesses):
        horizon = _horizon_of_a_simulation(reader, horizon)
    if (witnesses > horizon).any():
        witnesses = _latest(reader, "arrived DESC, position DESC", _LATEST_ARRIVALS, horizon)
    ahead = reader.value(f"SELECT count(*) {_REAL} AND time > $horizon", horizon=horizon)
    if len(witnesses) < 2:
        return Watermark(None, ahead)
    crowd = _latest(reader, "time DESC", _CROWD, horizon)
    now = float(max(witnesses[-2], crowd[0] if len(crowd) == _CROWD else witnesses[0]))
    if unread:
        query = f"SELECT max(time) {_REAL} AND time <= $horizon AND list_contains($unread, source) GROUP BY source"
        now = min([now, *(latest for (latest,) in reader.rows(query, horizon=horizon, unread=list(unread)))])
    return Watermark(now, ahead)


def _latest(reader: Reader, order: str, count: int, horizon: float) -> np.ndarray:
    """Their times, in rising order. Each table is searched apart, as DuckDB then skips its past."""
    own = f"WHERE NOT in_void(time) AND time <= $horizon ORDER BY {order} LIMIT {count}"
    each = " UNION ALL ".join(f"(SELECT time, arrived, position FROM {name} {own})" for name in ("steps", "payments"))
    return np.sort(reader.arrays(f"FROM ({each}) ORDER BY {order} LIMIT {count}", horizon=horizon)["time"])


def _horizon_of_a_simulation(reader: Reader, present: float) -> float:
    """Only a simulation gets past the present, and it gets there step by step."""
    live_for = reader.value(f"SELECT max(arrived) - min(arrived) {_REAL} AND abs(time - arrived) < {SLACK}")
    if (live_for or 0) > 2 * SLACK:
        return present
    days = reader.arrays("SELECT day FROM days WHERE NOT in_void(since) ORDER BY day")["day"]
    if not len(onward := days[max(np.searchsorted(days, present / DAY) - 1, 0) :]):
        return present
    stride = min(np.median(np.diff(days)), _LONGEST_STRIDE) if len(days) > 2 else 1
    leaps = np.flatnonzero(np.diff(onward) > 2 * stride + 1)
    return max(present, float(onward[leaps[0] if len(leaps) else -1] + 1) * DAY)
