"""Watches a log that is joined by time for times that cannot put its rows in order."""

import numpy as np

from spdstream.data.keys import keys_within
from spdstream.data.limits import Limits
from spdstream.data.times import DATED, LOCAL, ZONED
from spdstream_connectors.mapping.dates import WrittenTimes
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.roles import RoleReader, Table
from spdstream_connectors.mapping.rows import RowReader

_WATCHED_ROWS = 100_000  # of decisions, and of outcomes


def instants(units: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A key for each pair of a unit and a time."""
    return keys_within((times + 0.0).view(np.int64), units)


class Ties:
    """Keeps the instants of the first decisions, with their ids, and of the first outcomes that name no decision."""

    def __init__(self, rows: RowReader, outcome_rows: RowReader, limits: Limits) -> None:
        self._readers, self._limits = (rows, outcome_rows), limits
        self._kept = [np.zeros((2, 0), np.int64)] * 2
        self._seen = [0, 0]
        self._warnings: list[str] | None = []

    @property
    def warnings(self) -> list[str]:
        if self._warnings is None:
            self._warnings = self._found()
        return self._warnings + self._mixed_zones()

    def observe(self, parsed: Parsed) -> None:
        kind = int(parsed.are_outcomes)
        for table in parsed.tables if self._readers[0].fields.joins else ():
            if (room := _WATCHED_ROWS - self._seen[kind]) > 0:
                good = np.flatnonzero(~np.isin(table.origin, list(parsed.problems)))[:room]
                self._kept[kind] = np.hstack([self._kept[kind], self._read(table.only(good), self._readers[kind])])
                self._seen[kind], self._warnings = self._seen[kind] + len(table.origin), None

    def _read(self, table: Table, rows: RowReader) -> np.ndarray:
        """(2, rows): the instants and the ids."""
        reading = RoleReader(table, rows.fields, self._limits)
        seconds, forms = reading.moments(rows.dates)
        times = rows.dates.placed(WrittenTimes(seconds, np.where(rows.dates.only_midnights, DATED, forms)))
        keys = instants(reading.keys("episode"), times)
        if rows.fields.rows_are == "outcomes":
            counted = reading.keys("decision", np.zeros(reading.size, bool)) == 0
            counted &= (np.nan_to_num(rows.rewards(reading)) != 0) | reading.flags("done")
        else:
            counted = ~reading.empty("action")
        counted &= reading.flags("where") if rows.fields.where else True
        return np.array([keys, rows.ids(table)])[:, counted & (keys != 0) & ~np.isnan(times)]

    def _mixed_zones(self) -> list[str]:
        if self._readers[0].fields.timezone or set().union(*(r.dates.forms for r in self._readers)) != {LOCAL, ZONED}:
            return []
        return [
            "some times have a zone and others have none. Those were taken as UTC; if they are local, money goes to "
            "the wrong decisions. Say which with --timezone"
        ]

    def _found(self) -> list[str]:
        decisions, outcomes = map(_without_repeats, self._kept)
        found = []
        if not self._readers[0].fields.one_step and (tied := int((np.diff(np.sort(decisions)) == 0).sum())):
            found.append(
                f"{_have(tied, 'decision')} the same time as another of the same unit. Tied times become steps in the "
                "log's order, with nothing between them: log finer times, merge such rows into one action, or name "
                "repeats with --id"
            )
        if early := len(outcomes) and int(np.isin(outcomes, decisions).sum()):
            found.append(
                f"{_have(early, 'outcome')} the very time of a decision of the same unit, which gets the credit. If "
                "such an outcome came first, as a failure does before its repair, log finer times, or name its "
                "decision with --outcome-decision"
            )
        return found


def _without_repeats(kept: np.ndarray) -> np.ndarray:
    keys, ids = kept
    return np.append(keys[ids == 0], keys[ids != 0][np.unique(ids[ids != 0], return_index=True)[1]])


def _have(size: int, noun: str) -> str:
    return f"1 {noun} has" if size == 1 else f"{size:,} {noun}s have"
