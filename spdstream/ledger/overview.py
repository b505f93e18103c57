"""What the ledger holds, in a few numbers."""

import math
from typing import NamedTuple

from spdstream.ledger.engine import Keys
from spdstream.ledger.reader import Reader

_RECORDS_AT_ONCE = 1_000_000
_LEAST_UNITS = 2000  # in a sample, since a few stores or machines cannot stand for the rest


class Overview(NamedTuple):
    """`reward` is less the actions' costs, as they were paid."""

    decisions: int = 0
    outcomes: int = 0
    reward: float = 0.0
    units: int = 0
    since: float | None = None
    first_decided: float | None = None

    @property
    def buckets(self) -> list[Keys]:
        """All units, in groups whose records fit in memory."""
        return Keys.buckets(math.ceil((self.decisions + self.outcomes + 1) / _RECORDS_AT_ONCE))

    def sample(self, decisions: float) -> Keys:
        """Units that have about that many decisions."""
        return Keys.sample(share_to_sample(decisions, self.decisions, self.units))


def share_to_sample(wanted: float, rows: int, units: int) -> float:
    """The share of the units that holds about the `wanted` number of their rows."""
    return min(max(wanted / max(rows, 1), _LEAST_UNITS / max(units, 1)), 1)


def overview(reader: Reader) -> Overview:
    query = """
        SELECT count(*) FILTER (kind = 'decision'), count(*) FILTER (NOT decides),
            coalesce(fsum(reward), 0) - coalesce(fsum(cost), 0),
            count(DISTINCT unit_key) FILTER (decides), min(time), min(time) FILTER (decides)
        FROM records"""
    return Overview(*reader.rows(query)[0])
