"""Reads a table's columns by the roles that they play."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spdstream.data.cells import MAX_FIELDS, too_many_fields
from spdstream.data.columns import (
    Coded,
    Column,
    Problems,
    coded,
    converted,
    flag_column,
    label_column,
    number_column,
    unlabelled,
    zipped,
)
from spdstream.data.frame import Frame, frame_of
from spdstream.data.keys import keys_of_integers, keys_of_texts
from spdstream.data.labels import Label, label_key, label_text, logged_label
from spdstream.data.limits import Limits, Reason, Refused, quoted
from spdstream.data.raw import spread_out
from spdstream.data.times import LOCAL, ZONED
from spdstream.data.units import unit_text
from spdstream.policy.encoding import MISSING_BIN, FieldPath, bin_names
from spdstream_connectors.mapping.cells import Cells, TextCells, may_mean_no_number, without_placeholders
from spdstream_connectors.mapping.dates import Dates, WrittenTimes, epoch_seconds
from spdstream_connectors.mapping.expressions import as_label_text
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.layout import EVERYONE, Layout
from spdstream_connectors.mapping.texts import Texts


@dataclass(frozen=True)
class Table:
    """Rows of one layout. Row `k` came from the record or line `origin[k]`.

    `whole` holds each row's own names and cells, or a Parquet file's batch, where rows are to be written out again.
    `read_more` gives fields without a role, for some rows. Where a record has several rows, `place` numbers them.
    """

    layout: Layout
    columns: dict[FieldPath, Column]
    origin: np.ndarray
    cells: Cells
    whole: Any = None
    read_more: Callable[[list[FieldPath], np.ndarray], dict[FieldPath, Column]] | None = None
    place: np.ndarray | None = None

    @property
    def order(self) -> np.ndarray:
        """Sorting the rows of several tables by this puts them back as they came."""
        return order_of(self.origin) if self.place is None else order_of(self.origin) + self.place

    def only(self, rows: np.ndarray) -> "Table":
        columns = {path: column[rows] for path, column in self.columns.items()}
        place = None if self.place is None else self.place[rows]
        return Table(self.layout, columns, self.origin[rows], self.cells, place=place)


def order_of(origin: np.ndarray) -> np.ndarray:
    return origin.astype(np.int64) << 24


def episode_text(label: Label) -> str:
    """An episode's id may be any label, even one that is too long for a unit's."""
    try:
        return unit_text(label)
    except Refused:
        return label_text(label_key(label))


def plain_moments(column: Column) -> WrittenTimes:
    """NaN for the times that need a closer look."""
    forms = np.full(len(column), ZONED, np.int8)
    if isinstance(column, Texts):
        forms[~column.have_zones()] = LOCAL
        return WrittenTimes(column.plain_seconds(), forms)
    return WrittenTimes(
        epoch_seconds(column) if isinstance(column, np.ndarray) else np.full(len(column), np.nan), forms
    )


class RoleReader:
    """One table's columns by role, with every bad row noted in `problems`."""

    def __init__(self, table: Table, fields: Fields, limits: Limits) -> None:
        self._table, self._cells, self._roles = table, table.cells, table.layout.roles
        self._fields, self._limits, self._formulas = fields, limits, table.layout.formulas
        self.size = len(table.origin)
        self.problems = Problems()

    def has(self, role: str) -> bool:
        return role in self._roles or role in self._table.layout.lacking

    def report(self, problems: Problems) -> None:
        """Add each bad row's problem under its record."""
        for row in sorted(self.problems):
            problems.setdefault(int(self._table.origin[row]), self.problems[row])

    def empty(self, role: str) -> np.ndarray:
        empty = np.ones(self.size, bool)
        for column in map(self._table.columns.__getitem__, self._roles.get(role, ())):
            empty &= (
                flag_column(column, self._cells.is_empty, Problems()) if isinstance(column, Coded) else np.isnan(column)
            )
        return empty

    def flags(self, role: str) -> np.ndarray:
        self._note_lacking(role, None)
        if role in self._formulas:
            return self._formulas[role].flags(_Operands(self._table, role, self.problems, None), self.size)
        if role not in self._roles:
            return np.zeros(self.size, bool)
        return flag_column(self._column(role), partial(self._cells.flag, field=role), self.problems)

    def numbers(self, role: str, needed: np.ndarray | None = None, default: float | None = None) -> np.ndarray | None:
        self._note_lacking(role, needed)
        if role not in self._roles:
            return None
        if role not in self._formulas:
            read = partial(self._cells.number, field=role, default=default)
            return number_column(self._column(role), read, self.problems, needed)
        worked_out = self._formulas[role].numbers(_Operands(self._table, role, self.problems, needed), self.size)
        return number_column(
            worked_out, partial(Cells(self._limits).number, field=role, default=default), self.problems, needed
        )

    def labels(self, role: str, needed: np.ndarray | None = None) -> Coded:
        self._note_lacking(role, needed)
        if role not in self._roles:
            return unlabelled(self.size)
        if role in self._table.layout.titles:
            return self._one_hot(role, needed)
        names = self._fields.state if role in ("state", "next_state") else ()
        parts = [
            self._part(path, self._fields.bins.get(names[place]) if names else None, role, needed)
            for place, path in enumerate(self._roles[role])
        ]
        if len(parts) == 1:
            return parts[0]
        return converted(zipped(parts), partial(logged_label, field=role, limits=self._limits), self.problems, needed)

    @property
    def names(self) -> list[str]:
        """Of the fields that have no role."""
        return [".".join(path) for path in self._table.layout.idle]

    def spelt(self, role: str, read: Callable[[Any], Any]) -> list[Any]:
        """The role's cells through `read`, which may refuse one."""
        self._note_lacking(role, None)
        return (
            converted(self._column(role), read, self.problems).tolist() if role in self._roles else [None] * self.size
        )

    def probabilities(self, needed: np.ndarray | None = None, of: Label | None = None) -> np.ndarray | None:
        """That of each row's own action, or NaN. With two actions, the field may always give that `of` one."""
        if (numbers := self.numbers("probability", needed, math.nan)) is None:
            return None
        if of is not None:
            action = self.labels("action", needed)
            is_it = np.array([label is not None and label_key(label) == of for label in action.values])
            numbers = np.where(is_it[action.codes], numbers, 1 - numbers)
        numbers = np.where(True if needed is None else needed, numbers, np.nan)
        self.problems.note(
            (numbers <= 0) | (numbers > 1 + 1e-6),
            lambda row: Refused(f"probability must be above 0 and at most 1; got {numbers[row]:g}"),
        )
        return np.where(numbers > 0, np.minimum(numbers, 1.0), np.nan)

    def states(self) -> Coded:
        """In a log that has no state, every row is in the same one."""
        return (
            Coded([EVERYONE], np.zeros(self.size, np.int64)) if self._table.layout.stateless else self.labels("state")
        )

    def keys(self, role: str, needed: np.ndarray | None = None) -> np.ndarray:
        """The role's ids as keys."""
        longest, paths = min(self._limits.max_label_bytes, Limits.max_label_bytes), self._roles.get(role, ())
        column = self._column(role) if len(paths) == 1 else None
        if isinstance(column, np.ndarray) and column.dtype == np.int64 and longest >= 20:
            return keys_of_integers(column)
        if not isinstance(column, Texts):
            return self._keys_by_label(role, needed)
        keys = column.plain_keys(longest)
        if len(odd := np.flatnonzero(keys == 0)):
            if any(map(may_mean_no_number, column[odd].values)):  # whether it does depends on all the others
                return self._keys_by_label(role, needed)
            with self._only(odd) as reading:
                keys[odd] = reading._keys_by_label(role, None if needed is None else needed[odd])
        return keys

    def times(self, dates: Dates, role: str = "time") -> np.ndarray | None:
        moments = self.moments(dates, role)
        return dates.placed(moments) if role in self._roles else None

    def moments(self, dates: Dates, role: str = "time") -> WrittenTimes:
        self._note_lacking(role, None)
        if role not in self._roles:
            return plain_moments(unlabelled(self.size))
        found = plain_moments(self._column(role))
        if len(odd := np.flatnonzero(np.isnan(found.seconds))):
            with self._only(odd) as reading:
                spelt = converted(reading._column(role), self._cells.moment, reading.problems)
                dates.learn(spelt.values)
                found.seconds[odd], found.forms[odd] = WrittenTimes.of(spelt, dates.read, reading.problems)
        dates.counted.scale(*found)
        return found

    def frame(self, role: str, needed: np.ndarray | None = None) -> Frame:
        """The raw fields of the role `features` or `next_features`."""
        self._note_lacking(role, needed)
        columns: dict[str, Column] = {}
        for title, path in zip(self._table.layout.titles.get(role, ()), self._roles.get(role, ()), strict=True):
            column = self._table.columns[path]
            if isinstance(column, Coded):
                read = partial(self._cells.feature, field=title, category=title in self._fields.categories)
                column = without_placeholders(converted(column, read, self.problems, needed))
            columns |= spread_out(title, column)
        if len(columns) > MAX_FIELDS:
            self.problems.note(np.ones(self.size, bool), lambda row: too_many_fields())
            columns = {}
        return frame_of(columns, self.size, self._limits, self.problems, needed)

    def binned_frame(self, role: str) -> Frame:
        """The fields of a table's `state` or `next_state` before they are binned. `labels` reports their faults."""
        columns: dict[str, Column] = {}
        for name, path in zip(self._fields.state, self._roles.get(role, ()), strict=False):
            column = self._table.columns[path]
            if name in self._fields.bins:
                columns[name] = number_column(
                    column, partial(self._cells.number, field=name, default=math.nan), Problems()
                )
            else:
                columns[name] = converted(
                    column, lambda value: label_text(label_key(self._cells.label(value, role))), Problems()
                )
        return frame_of(columns, self.size, self._limits, Problems())

    @contextmanager
    def _only(self, rows: np.ndarray) -> Iterator["RoleReader"]:
        """A reader of some rows, whose problems become this one's."""
        yield (reading := RoleReader(self._table.only(rows), self._fields, self._limits))
        for row, problem in reading.problems.items():
            self.problems.setdefault(int(rows[row]), problem)

    def _keys_by_label(self, role: str, needed: np.ndarray | None) -> np.ndarray:
        labels = self.labels(role, needed)
        is_unit = role != "episode" or self._fields.joins
        spelt = partial(unit_text, field=role) if is_unit else episode_text
        texts = converted(labels, lambda label: None if label is None else spelt(label), self.problems)
        return keys_of_texts([text or "" for text in texts.values])[texts.codes]

    def _column(self, role: str) -> Column:
        return self._table.columns[self._roles[role][0]]

    def _part(self, path: FieldPath, edges: tuple[float, ...] | None, role: str, needed: np.ndarray | None) -> Coded:
        column = self._table.columns[path]
        field = role if len(self._roles[role]) == 1 else f"{role} field {quoted('.'.join(path))}"
        if edges is not None:
            numbers = number_column(
                column, partial(self._cells.number, field=field, default=math.nan), self.problems, needed
            )
            places = np.where(np.isnan(numbers), len(edges) + 1, np.searchsorted(edges, numbers, side="right"))
            return Coded([*bin_names(edges), MISSING_BIN], places)
        labels = label_column(column, partial(self._cells.label, field=field), self.problems, needed)
        if isinstance(column, Coded) and (kept := without_placeholders(labels, strict=True)) is not labels:
            absent = np.array([new is None for new in kept.values])[labels.codes]
            self.problems.note(
                absent if needed is None else absent & needed,
                lambda row: Refused(
                    f"{field} is missing: {quoted(labels[row : row + 1].tolist()[0])} among numbers",
                    Reason.MISSING_FIELD,
                ),
            )
        return labels

    def _one_hot(self, role: str, needed: np.ndarray | None) -> Coded:
        titles, operands = self._table.layout.titles[role], _Operands(self._table, role, Problems(), None)
        hot = np.nan_to_num(np.column_stack([operands.numbers(title) for title in titles]))
        bad = (hot.sum(axis=1) != 1) | (hot.max(axis=1) != 1)
        text = f"{role} must be one field, or one-hot with exactly one 1 among {quoted(list(titles))}; set --{role}"
        self.problems.note(bad if needed is None else bad & needed, lambda row: Refused(text))
        read = partial(TextCells(self._limits).label, field=role)
        return converted(Coded(titles, hot.argmax(axis=1)), read, self.problems, needed)

    def _note_lacking(self, role: str, needed: np.ndarray | None) -> None:
        if refusal := self._table.layout.lacking.get(role):
            self.problems.note(np.ones(self.size, bool) if needed is None else needed, lambda _: refusal)


class _Operands:
    """A role's fields by title. One that a record leaves out is a missing value."""

    def __init__(self, table: Table, role: str, problems: Problems, needed: np.ndarray | None) -> None:
        paths = dict(zip(table.layout.titles[role], table.layout.roles[role], strict=True))
        self._column = lambda name: table.columns[paths[name]] if name in paths else unlabelled(len(table.origin))
        self._cells, self._problems, self._needed = table.cells, problems, needed

    def numbers(self, name: str) -> np.ndarray:
        read = partial(self._cells.number, field=f"the field {quoted(name)}", default=math.nan)
        return number_column(self._column(name), read, self._problems, self._needed)

    def texts(self, name: str) -> np.ndarray:
        def read(value: Any) -> str | None:
            label = None if self._cells.is_empty(value) else self._cells.label(value, f"the field {quoted(name)}")
            return None if label is None else as_label_text(label_text(label_key(label)))

        texts = converted(coded(self._column(name)), read, self._problems, self._needed)
        return np.array(texts.values, object)[texts.codes]

    def flags(self, name: str) -> np.ndarray:
        return flag_column(
            self._column(name), partial(self._cells.flag, field=f"the field {quoted(name)}"), self._problems
        )
