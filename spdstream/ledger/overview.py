"""What the ledger holds, in a few numbers, and when the business was closed."""

import math
from typing import NamedTuple

import numpy as np

from spdstream.ledger.reader import Keys, Reader
from spdstream.ledger.schema import DAY

_RECORDS_AT_ONCE = 1_000_000
_LEAST_UNITS = 2000  # in a sample, since a few stores or machines cannot stand for the rest
_LEAST_OPEN_DAYS = 7
_LEAST_MISSED = 100  # decisions that a silence would have had, for it to be no chance

Stretches = tuple[tuple[float, float], ...]


class Overview(NamedTuple):
    """`reward` is less the actions' costs, as they were paid."""

    decisions: int = 0
    outcomes: int = 0
    reward: float = 0.0
    since: float | None = None
    first_decided: float | None = None
    last_decided: float | None = None
    metrics: tuple[str, ...] = ()

    @property
    def records(self) -> int:
        return self.decisions + self.outcomes

    @property
    def buckets(self) -> list[Keys]:
        """All units, in groups whose records fit in memory."""
        return Keys.buckets(math.ceil((self.records + 1) / _RECORDS_AT_ONCE))


def share_to_sample(wanted: float, rows: int, units: int) -> float:
    """The share of the units that holds about the `wanted` number of their rows."""
    return min(max(wanted / max(rows, 1), _LEAST_UNITS / max(units, 1)), 1)


def overview(reader: Reader) -> Overview:
    """The metrics that the most days have come first."""
    sums = "coalesce(sum(decisions), 0), coalesce(sum(outcomes), 0), coalesce(fsum(reward), 0)"
    names = "SELECT name FROM (SELECT unnest(metrics) AS name FROM days) GROUP BY name ORDER BY count(*) DESC, name"
    found = Overview(*reader.rows(f"SELECT {sums}, min(since), min(first), max(last) FROM days")[0])
    return found._replace(metrics=tuple(name for (name,) in reader.rows(names)))


def closures(reader: Reader, now: float) -> Stretches:
    """The stretches with no decision at all that are three days long, and three times as long as is usual.

    Nobody could come back then, so such a stretch says nothing about any unit.
    """
    days = reader.arrays("SELECT first, last, decisions FROM days WHERE first <= $now ORDER BY day", now=now)
    if len(days["first"]) < _LEAST_OPEN_DAYS:
        return ()
    ends = np.append(days["first"][1:], now)
    silences = ends - days["last"]
    usual = float(np.quantile(silences, 0.9, method="lower"))
    missed = silences * np.median(days["decisions"]) / np.median(np.diff(days["first"]))
    closed = (silences > 3 * max(usual, DAY)) & (missed >= _LEAST_MISSED)
    return tuple(zip((days["last"][closed] + usual).tolist(), ends[closed].tolist(), strict=True))


def open_before(moment: float, seconds: float, closed: Stretches) -> float:
    """The time from which the business has been open for so many seconds by that moment.

    >>> open_before(100, 30, ((50, 90),))
    30
    """
    start = moment - seconds
    for since, until in reversed(closed):
        start -= (until - since) * (start < until)
    return start
