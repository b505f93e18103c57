"""How far time has come, by the records themselves. It is worked out afresh, so no wild date does lasting harm."""

import time
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from spdstream.ledger.reader import Reader
from spdstream.ledger.schema import DAY

_LATEST_ARRIVALS = 1000
_CROWD = 50  # a time that this many records have reached is no slip, even if older ones arrived since
_LONGEST_STRIDE = 31  # days, between a simulation's steps
SLACK = 3600  # seconds by which a record's time may lie past the present


class Clock(NamedTuple):
    """`now` is None until there are two records. `ahead` counts those dated in the future, which wait."""

    now: float | None
    ahead: int = 0


def read_clock(reader: Reader, unread: Collection[str] = ()) -> Clock:
    """The latest time that two records have reached, held back by the `unread` sources, which have more."""
    horizon = _horizon(reader, time.time() + SLACK)
    counted = "FROM records WHERE NOT in_void(time) AND time <= $horizon"
    ahead = reader.rows("SELECT count(*) FROM records WHERE NOT in_void(time) AND time > $horizon", horizon=horizon)
    query = f"SELECT time {counted} ORDER BY arrived DESC, position DESC LIMIT {_LATEST_ARRIVALS}"
    witnesses = sorted(reader.arrays(query, horizon=horizon)["time"].tolist())
    if len(witnesses) < 2:
        return Clock(None, ahead[0][0])
    newest = reader.arrays(f"SELECT time {counted} ORDER BY time DESC LIMIT {_CROWD}", horizon=horizon)["time"]
    now = max(witnesses[-2], float(newest[-1]) if len(newest) == _CROWD else witnesses[0])
    if unread:
        query = f"SELECT max(time) {counted} AND list_contains($unread, source) GROUP BY source"
        now = min([now, *(latest for (latest,) in reader.rows(query, horizon=horizon, unread=list(unread)))])
    return Clock(now, ahead[0][0])


def _horizon(reader: Reader, present: float) -> float:
    """The latest time that counts. Only a simulation gets past the present, and it gets there step by step."""
    real = "FROM records WHERE NOT in_void(time)"
    latest = reader.arrays(f"SELECT time {real} ORDER BY arrived DESC, position DESC LIMIT {_LATEST_ARRIVALS}")["time"]
    if 2 * np.count_nonzero(latest > present) <= len(latest):
        return present
    live_for = reader.rows(f"SELECT max(arrived) - min(arrived) {real} AND abs(time - arrived) < {SLACK}")[0][0]
    if (live_for or 0) > 2 * SLACK:
        return present
    days = reader.arrays(f"SELECT DISTINCT CAST(floor(time / {DAY}) AS BIGINT) AS day {real} ORDER BY 1")["day"]
    onward = days[max(np.searchsorted(days, present / DAY) - 1, 0) :]
    stride = min(np.median(np.diff(days)), _LONGEST_STRIDE) if len(days) > 2 else 1
    leaps = np.flatnonzero(np.diff(onward) > 2 * stride + 1)
    return max(present, float(onward[leaps[0] if len(leaps) else -1] + 1) * DAY)
