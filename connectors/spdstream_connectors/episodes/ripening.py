"""Finds the time after which a whole log's decisions are too young to learn from."""

import math
import time
from typing import NamedTuple

import numpy as np

from spdstream.ledger.ripeness import YOUNG_LOG, Payments, Returns, money_delay, ripeness
from spdstream.ledger.schema import DAY
from spdstream_connectors.episodes.events import DECISION, EVENT, OUTCOME, chosen

_MOST_EVENTS = 1_000_000
_NO_PAYMENTS = Payments(np.empty(0), np.empty(0), np.empty(0, np.int64))


class Ripe(NamedTuple):
    """Decisions up to `until` are ripe. It is `provisional` if the log is too young to show when they all are."""

    until: float = math.inf
    provisional: bool = False


class Ripening:
    """It keeps all the events of a sample of the units."""

    def __init__(self) -> None:
        self._parts, self._halvings = [np.empty(0, EVENT)], 0

    def add(self, rows: np.ndarray) -> None:
        self._parts.append(self._sampled(rows))
        if sum(map(len, self._parts)) > _MOST_EVENTS:
            self._halvings += 1
            fewer = list(map(self._sampled, self._parts))
            # Where one unit fills the sample, its first events have to do.
            self._parts = [np.concatenate(fewer if any(map(len, fewer)) else self._parts)[:_MOST_EVENTS]]

    def ripe(self, look_ahead: float | None, one_step: bool) -> Ripe:
        rows = np.concatenate(self._parts)
        ahead = rows["time"] > time.time() + DAY
        rows = rows if ahead.mean() > 0.5 else chosen(rows, ~ahead)  # a slip of the year must not ripen everything
        rows = chosen(rows, np.lexsort((rows["kind"] == OUTCOME, rows["time"], rows["unit"])))
        visits, paid = chosen(rows, rows["kind"] != OUTCOME), chosen(rows, rows["kind"] == OUTCOME)
        decides = (visits["kind"] == DECISION) & ~visits["cut"]
        if not decides.any():
            return Ripe()

        owner = _owners(rows, visits)
        paid, owner = chosen(paid, owner >= 0), owner[owner >= 0]
        done = visits["done"] | one_step
        done[owner[paid["done"]]] = True
        returns_next = visits["unit"][1:] == visits["unit"][:-1]
        gap = np.append(np.where(returns_next, np.diff(visits["time"]), np.nan), np.nan)
        now, decided = float(visits["time"].max()), visits["time"][decides]
        found = ripeness(Returns(now - decided, gap[decides], done[decides]), _NO_PAYMENTS, look_ahead)

        # Outcomes may have been exported later than decisions were.
        payments = Payments(paid["time"] - visits["time"][owner], np.abs(paid["reward"]), visits["action"][owner])
        paid_up = float(rows["time"].max()) - money_delay(payments)
        at_least = float(np.quantile(decided, YOUNG_LOG, method="higher"))
        return Ripe(min(now - found.age, max(paid_up, at_least)), found.provisional or paid_up < at_least)

    def _sampled(self, rows: np.ndarray) -> np.ndarray:
        return chosen(rows, (rows["unit"] >> 8) % 2 ** min(self._halvings, 50) == 0)


def _owners(rows: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """For each outcome among `rows`, the place in `visits` of the one it names, or its unit's latest, or -1."""
    is_outcome = rows["kind"] == OUTCOME
    unit, named = rows["unit"][is_outcome], rows["named"][is_outcome]
    latest = (np.cumsum(~is_outcome) - 1)[is_outcome]
    latest[visits["unit"][latest] != unit] = -1
    by_name = np.argsort(visits["named"])
    found = by_name[np.searchsorted(visits["named"], named, sorter=by_name).clip(max=len(visits) - 1)]
    return np.where(named == 0, latest, np.where(visits["named"][found] == named, found, -1))
