"""How far time has come, by the records themselves. It is worked out afresh, so no wild date does lasting harm."""

from collections.abc import Collection
from typing import NamedTuple

from spdstream.ledger.reader import Reader

_LATEST_ARRIVALS = 1000
_CROWD = 50  # a time that this many records have reached is no slip, even if older ones arrived since
SLACK = 3600  # seconds by which a record's time may lie past its arrival


class Clock(NamedTuple):
    """`now` is None until there are two records. `ahead` counts those dated past their arrival, which are ignored."""

    now: float | None
    ahead: int = 0


def read_clock(reader: Reader, unread: Collection[str] = ()) -> Clock:
    """The latest time that two records have reached, held back by the `unread` sources, which have more."""
    latest = reader.arrays(
        f"""SELECT time, time > arrived + {SLACK} AS ahead FROM records WHERE NOT in_void(time)
        ORDER BY arrived DESC, position DESC LIMIT {_LATEST_ARRIVALS}"""
    )
    if len(latest["time"]) < 2:
        return Clock(None)
    simulated = latest["ahead"].mean() > 0.5
    counts = "NOT in_void(time)" + ("" if simulated else f" AND time <= arrived + {SLACK}")
    ahead = reader.rows(f"SELECT count(*) FROM records WHERE NOT in_void(time) AND NOT ({counts})")[0][0]
    newest = reader.arrays(f"SELECT time FROM records WHERE {counts} ORDER BY time DESC LIMIT {_CROWD}")["time"]
    witnesses = sorted(latest["time"][simulated | ~latest["ahead"]].tolist())
    now = max(witnesses[-2:][0], float(newest[-1]) if len(newest) == _CROWD else witnesses[0])
    if unread:
        query = f"SELECT max(time) FROM records WHERE list_contains($unread, source) AND {counts} GROUP BY source"
        now = min([now, *(time for (time,) in reader.rows(query, unread=list(unread)))])
    return Clock(now, ahead)
