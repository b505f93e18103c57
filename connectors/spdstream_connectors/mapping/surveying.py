"""Keeps a sample of a log's first rows with all their fields, for the checks of `spdstream.forecast.checks`."""

from functools import partial
from typing import NamedTuple

import numpy as np

from spdstream.data.arrays import mixed
from spdstream.data.columns import Coded, Column, Problems, coded, converted
from spdstream.data.frame import Frame, frame_of, join_frames
from spdstream.data.labels import Labels
from spdstream.data.limits import Limits
from spdstream.forecast.survey import Survey
from spdstream.policy.encoding import FieldPath
from spdstream_connectors.mapping.roles import RoleReader, Table
from spdstream_connectors.mapping.rows import RowReader

WATCHED_ROWS = 500_000
MOST_FIELDS = 100
_KEPT_ROWS = 30_000
_LEAST_UNITS = 30
_ROW = np.dtype(
    [
        *[("draw", "u8"), ("cluster", "i8"), ("order", "f8"), ("reward", "f8"), ("probability", "f8")],
        *[("action", "i4"), ("label", "i4"), ("acts", "?"), ("ends", "?")],
    ]
)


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
            fields.one_step
            or fields.ends_at_last_row
            or fields.outcomes_follow
            or fields.look_ahead
            or fields.done == ""
        )
        self._parts: list[_Part] = []
        self._actions, self._labels = Labels(), Labels()
        self._bound = 2**64 - 1
        self._cut_short = False
        self._effects: set[str] = set()
        self._operands: set[str] = set()
        self.seen = 0

    def observe(self, tables: list[Table], problems: Problems) -> None:
        if self.seen >= WATCHED_ROWS or not tables:
            return
        # Records of different shapes are in different tables, but their order is that of their origins.
        origins = np.concatenate([table.order for table in tables])
        places = self.seen + np.argsort(np.argsort(origins, kind="stable"))
        for table, own in zip(tables, np.split(places, np.cumsum([len(t.origin) for t in tables])), strict=False):
            layout, fields = table.layout, self._fields
            worth_it = layout.outside or layout.operands or fields.episode or fields.time or fields.bins
            if (worth_it or "probability" in layout.roles) and len(own) and "count" not in table.layout.roles:
                self._take(table, own, ~np.isin(table.origin, list(problems)))
        self.seen += len(origins)

    def survey(self) -> Survey | None:
        if not self._parts:
            return None
        rows, state, outside = self._joined()
        fields, follows = self._fields, self._follows_episodes and not self._cut_short
        last, early = self._last_rows(rows) if follows else np.zeros((2, len(rows)), bool)
        order = np.argsort(mixed(np.arange(len(rows))))
        order = order[rows["acts"][order]]
        rows = rows[order]
        return Survey(
            actions=tuple(self._actions.shown),
            action=rows["action"],
            reward=rows["reward"],
            state=state[order],
            label=None if fields.features else rows["label"],
            outside=outside[order],
            effects=frozenset(self._effects),
            operands=frozenset(self._operands),
            last=last[order],
            early=early[order],
            unit=rows["draw"] if fields.episode else None,
            order=rows["order"],
            cluster=rows["cluster"] if fields.cluster else None,
            recipe=fields.recipe,
            flags={flag: getattr(fields, flag) for flag in ("episode", "step", "time", "cluster", "probability")},
            probability=None if np.isnan(rows["probability"]).all() else rows["probability"],
        )

    def _take(self, table: Table, places: np.ndarray, good: np.ndarray) -> None:
        draws = mixed(places)
        if self._fields.episode:
            draws = mixed(RoleReader(table, self._fields, self._limits).keys("episode"))
        while self._held + np.count_nonzero(draws <= self._bound) > _KEPT_ROWS and self._can_thin(draws):
            self._bound = self._bound // 4 * 3
            if self._parts:
                whole = self._joined()
                self._parts = [_Part(*(column[whole.rows["draw"] <= self._bound] for column in whole))]  # type: ignore[arg-type]
        chosen = np.flatnonzero(good & (draws <= self._bound))
        if len(chosen) > (room := max(_KEPT_ROWS - self._held, 0)):
            chosen, self._cut_short = chosen[:room], True
        if self._fields.where:
            chosen = chosen[RoleReader(table.only(chosen), self._fields, self._limits).flags("where")]
        if len(chosen):
            self._parts.append(self._read(table, chosen, draws[chosen], places[chosen]))
        if len(self._parts) > 200:
            self._parts = [self._joined()]

    @property
    def _held(self) -> int:
        return sum(len(part.rows) for part in self._parts)

    def _can_thin(self, draws: np.ndarray) -> bool:
        """A few long episodes are cut short instead, or none would be left."""
        kept = np.concatenate([draws[draws <= self._bound], *(part.rows["draw"] for part in self._parts)])
        return not self._cut_short and len(np.unique(kept)) > _LEAST_UNITS

    def _read(self, table: Table, chosen: np.ndarray, draws: np.ndarray, places: np.ndarray) -> _Part:
        fields, reading = self._fields, RoleReader(table.only(chosen), self._fields, self._limits)
        rows, labels = np.zeros(len(chosen), _ROW), reading.states()
        rows["draw"], rows["label"] = draws, _numbered(labels, self._labels)
        rows["action"] = _numbered(reading.labels("action"), self._actions)
        rows["acts"] = rows["action"] >= 0
        rows["reward"] = np.nan_to_num(self._rows.rewards(reading))
        chance = reading.probabilities(rows["acts"], self._rows.probability_of)
        rows["probability"] = np.nan if chance is None else chance
        rows["cluster"] = reading.keys("cluster") if fields.cluster else 0
        order = reading.numbers("step") if fields.step else reading.times(self._rows.dates)
        rows["order"] = places if order is None else order
        if self._follows_episodes:
            rows["ends"] = reading.flags("done") | reading.flags("truncated") | self._rows.are_terminal(labels)
        state = reading.frame("features") if fields.features else reading.binned_frame("state")
        return _Part(rows, state, self._outside(table, chosen))

    def _outside(self, table: Table, chosen: np.ndarray) -> Frame:
        layout, paths = table.layout, table.layout.outside[:MOST_FIELDS]
        found: dict[FieldPath, Column] = table.read_more(paths, chosen) if paths and table.read_more else {}
        found = found | {path: table.columns[path][chosen] for path in layout.operands}
        self._effects.update(map(".".join, layout.effects))
        self._operands.update(map(".".join, layout.operands))
        read = partial(table.cells.feature, field="", category=False)
        columns: dict[str, Column] = {
            ".".join(path): converted(column, read, Problems()) if isinstance(column, Coded) else column
            for path, column in found.items()
        }
        return frame_of(columns, len(chosen), self._limits, Problems())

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
