"""Keeps a sample of a log's first rows with all their fields, for the checks of `spdstream.forecast.checks`."""

from functools import partial
from typing import NamedTuple

import numpy as np

from spdstream.data.arrays import mixed
from spdstream.data.columns import Coded, Column, Problems, coded, converted
from spdstream.data.frame import Frame, frame_of, join_frames
from spdstream.data.labels import Labels
from spdstream.data.limits import Limits
from spdstream.forecast.checks import Survey
from spdstream_connectors.mapping.roles import RoleReader, Table
from spdstream_connectors.mapping.rows import RowReader

WATCHED_ROWS = 500_000
MOST_FIELDS = 100
_KEPT_ROWS = 30_000
_ROW = np.dtype([("draw", "u8"), ("order", "f8"), ("action", "i4"), ("label", "i4"), ("acts", "?"), ("ends", "?")])


class _Part(NamedTuple):
    rows: np.ndarray
    state: Frame
    outside: Frame


class Surveyor:
    """A row is kept if the hash of its episode, or else of its place, is under a bound. So episodes are kept whole."""

    def __init__(self, rows: RowReader, limits: Limits) -> None:
        self._rows, self._fields, self._limits = rows, rows.fields, limits
        fields = self._fields
        self._follows_episodes = bool(fields.episode) and not (
            fields.one_step or fields.ends_at_last_row or fields.outcomes_follow or fields.done == ""
        )
        self._parts: list[_Part] = []
        self._actions, self._labels = Labels(), Labels()
        self._bound = 2**64 - 1
        self.seen = 0

    def observe(self, tables: list[Table], problems: Problems) -> None:
        if self.seen >= WATCHED_ROWS or not tables:
            return
        # Records of different shapes are in different tables, but their order is that of their origins.
        origins = np.concatenate([table.order for table in tables])
        places = self.seen + np.argsort(np.argsort(origins, kind="stable"))
        for table, own in zip(tables, np.split(places, np.cumsum([len(t.origin) for t in tables])), strict=False):
            worth_it = table.layout.outside or self._follows_episodes or self._fields.bins
            if worth_it and len(own) and "count" not in table.layout.roles:
                self._take(table, own, ~np.isin(table.origin, list(problems)))
        self.seen += len(origins)

    def survey(self) -> Survey | None:
        if not self._parts:
            return None
        rows, state, outside = self._joined()
        last, early = self._last_rows(rows) if self._follows_episodes else np.zeros((2, len(rows)), bool)
        order = np.argsort(mixed(np.arange(len(rows))))
        order = order[rows["acts"][order]]
        label = None if self._fields.features else rows["label"][order]
        marks = (outside[order], last[order], early[order])
        return Survey(
            tuple(self._actions.shown), rows["action"][order], state[order], label, *marks, self._fields.recipe
        )

    def _take(self, table: Table, places: np.ndarray, good: np.ndarray) -> None:
        draws = mixed(places)
        if self._follows_episodes:
            draws = mixed(RoleReader(table, self._fields, self._limits).keys("episode"))
        while sum(len(part.rows) for part in self._parts) + np.count_nonzero(draws <= self._bound) > _KEPT_ROWS:
            self._bound = self._bound // 4 * 3
            if self._parts:
                whole = self._joined()
                self._parts = [_Part(*(column[whole.rows["draw"] <= self._bound] for column in whole))]  # type: ignore[arg-type]
        chosen = np.flatnonzero(good & (draws <= self._bound))
        if self._fields.where:
            chosen = chosen[RoleReader(table.only(chosen), self._fields, self._limits).flags("where")]
        if len(chosen):
            self._parts.append(self._read(table, chosen, draws[chosen], places[chosen]))
        if len(self._parts) > 200:
            self._parts = [self._joined()]

    def _read(self, table: Table, chosen: np.ndarray, draws: np.ndarray, places: np.ndarray) -> _Part:
        fields, reading = self._fields, RoleReader(table.only(chosen), self._fields, self._limits)
        rows, labels = np.zeros(len(chosen), _ROW), reading.labels("state")
        rows["draw"], rows["label"] = draws, _numbered(labels, self._labels)
        rows["action"] = _numbered(reading.labels("action"), self._actions)
        rows["acts"] = rows["action"] >= 0
        if self._follows_episodes:
            order = reading.numbers("step") if fields.step else reading.times(self._rows.dates)
            rows["order"] = places if order is None else order
            rows["ends"] = reading.flags("done") | reading.flags("truncated") | self._rows.are_terminal(labels)
        state = reading.frame("features") if fields.features else reading.binned_frame("state")
        paths = table.layout.outside[:MOST_FIELDS]
        read = partial(table.cells.feature, field="", category=False)
        columns: dict[str, Column] = {
            ".".join(path): converted(column, read, Problems()) if isinstance(column, Coded) else column
            for path, column in (table.read_more(paths, chosen) if paths and table.read_more else {}).items()
        }
        return _Part(rows, state, frame_of(columns, len(chosen), self._limits, Problems()))

    def _joined(self) -> _Part:
        rows, states, outside = zip(*self._parts, strict=True)
        return _Part(np.concatenate(rows), join_frames(states).trimmed(), join_frames(outside).trimmed())

    def _last_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = np.lexsort((rows["order"], rows["draw"]))
        episode, moment = rows["draw"][order], rows["order"][order]
        final = np.append(episode[1:] != episode[:-1], True)
        rank = np.arange(len(rows)) - np.searchsorted(episode, episode)
        last, early = np.zeros((2, len(rows)), bool)
        last[order] = final & ~rows["ends"][order]
        early[order] = rank < rank.max()
        if not self._fields.step and not final.all():  # one whose next row is not due yet has not stopped
            early &= rows["order"] < moment.max() - 1.5 * np.quantile(np.diff(moment)[~final[:-1]], 0.9)
        return last, last & early


def _numbered(column: Column, labels: Labels) -> np.ndarray:
    """−1 for a row without a label."""
    column = coded(column)
    numbers = np.full(len(column.values), -1)
    for code in column.used().tolist():
        if column.values[code] is not None:
            numbers[code] = labels.add(column.values[code])
    return numbers[column.codes]
