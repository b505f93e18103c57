"""Checks a whole column at a time, and notes which rows are bad."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import count
from numbers import Real
from typing import Any

import numpy as np

from spdstream.data.labels import EXACT_IN_A_FLOAT, Label
from spdstream.data.limits import Reason, Refused, quoted


@dataclass(frozen=True)
class Coded:
    """A column whose row `k` holds `values[codes[k]]`, so that work is done once per distinct value."""

    values: Sequence[Any]
    codes: np.ndarray

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: np.ndarray | slice) -> "Coded":
        return Coded(self.values, self.codes[rows])

    def tolist(self) -> list[Any]:
        return list(map(self.values.__getitem__, self.codes.tolist()))

    def used(self) -> np.ndarray:
        """The codes that some row holds."""
        held = np.zeros(len(self.values), bool)
        held[self.codes] = True
        return np.flatnonzero(held)


Column = Coded | np.ndarray


def unlabelled(rows: int) -> Coded:
    return Coded([None], np.zeros(rows, np.int64))


class Problems(dict[int, Refused]):
    """The first thing wrong with each bad row."""

    def note(self, bad: np.ndarray, problem: Callable[[int], Refused]) -> None:
        for row in np.flatnonzero(bad).tolist():
            if row not in self:
                self[row] = problem(row)

    def good_rows(self, rows: int) -> np.ndarray:
        good = np.ones(rows, bool)
        good[list(self)] = False
        return np.flatnonzero(good)


def as_column(raw: Any) -> Column:
    """A list, an array or a dataframe's series as a column."""
    if hasattr(raw, "to_numpy"):
        array = np.asarray(raw)
        # Frames turn integers into floats when one is missing, which would merge large labels.
        rounded = array.dtype.kind == "f" and "int" in str(getattr(raw, "dtype", "")).lower()
        raw = raw.to_list() if rounded else array
    if isinstance(raw, np.ndarray):
        if raw.ndim == 1 and raw.dtype.kind in "biuf":
            return raw
        raw = raw.tolist()
    if set(map(type, raw)) == {float}:
        return np.array(raw)
    codes: dict[Any, int] = defaultdict(count().__next__)
    try:
        numbered = np.fromiter(map(codes.__getitem__, raw), np.int64, len(raw))
    except TypeError:  # lists cannot be keys
        return Coded(list(raw), np.arange(len(raw)))
    return Coded(list(codes), numbered)


def column_of_values(values: list[Any]) -> Column:
    """Parsed values as a column. Numbers stay numbers, with NaN for None, so that none needs a look of its own."""
    kinds = set(map(type, values))
    if kinds - {type(None)} and kinds <= {int, float, type(None)}:
        with suppress(OverflowError):
            numbers = np.array(values, np.int64 if kinds == {int} else float)
            if int not in kinds or not (np.abs(numbers.astype(float)) >= EXACT_IN_A_FLOAT).any():
                return numbers
    return as_column([tuple(value) if type(value) is list else value for value in values] if list in kinds else values)


def coded(column: Column) -> Coded:
    if isinstance(column, Coded):
        return column
    if len(column) and (low := column.min()) >= -EXACT_IN_A_FLOAT and (high := column.max()) <= EXACT_IN_A_FLOAT:
        whole = column.astype(np.int64, copy=False)
        if column.dtype.kind != "f" or np.array_equal(whole, column):
            span = range(int(low), int(high) + 1)
            if len(span) <= 4 * len(column) + 1024:
                return Coded(span, whole - span.start if span.start else whole)
    values, codes = np.unique(column, return_inverse=True)
    if values.dtype == np.float32:  # keeps 9.99 from becoming 9.989999771118164
        return Coded([float(str(value)) if value % 1 else float(value) for value in values], codes)
    return Coded(values.tolist(), codes)


def converted(
    column: Column, convert: Callable[[Any], Any], problems: Problems, needed: np.ndarray | None = None
) -> Coded:
    """The column with `convert` applied, and None where it refused. Only `needed` rows can be bad."""
    column = coded(column)
    values: list[Any] = [None] * len(column.values)
    refusals: dict[int, Refused] = {}
    for code in column.used().tolist():
        value = column.values[code]
        try:
            values[code] = convert(None if type(value) is not str and is_missing(value) else value)
        except Refused as error:
            refusals[code] = error.with_traceback(None)
    if refusals:
        bad = np.isin(column.codes, list(refusals))
        problems.note(bad if needed is None else bad & needed, lambda row: refusals[column.codes[row]])
    return Coded(values, column.codes)


def label_column(
    column: Column, convert: Callable[[Any], Label], problems: Problems, needed: np.ndarray | None = None
) -> Coded:
    column = coded(column)
    if isinstance(column.values, range):
        try:  # if both ends are good labels, so is every integer between them
            convert(column.values[0]), convert(column.values[-1])
        except Refused:
            pass
        else:
            return column
    return converted(column, convert, problems, needed)


def is_missing(value: Any) -> bool:
    """None, or what a dataframe holds in an empty cell."""
    return value is None or (isinstance(value, float) and math.isnan(value)) or type(value).__name__ == "NAType"


def to_number(value: Any, field: str, default: float | None = None) -> float:
    if value is None:
        if default is None:
            raise Refused(f"{field} is missing or not a number", Reason.MISSING_FIELD)
        return default
    if isinstance(value, Real | Decimal | np.bool_):
        try:
            if math.isfinite(number := float(value)):
                return number
        except OverflowError:
            pass
    raise Refused(f"{field} must be a finite number; got {quoted(value)}")


def number_column(
    column: Column, convert: Callable[[Any], float], problems: Problems, needed: np.ndarray | None = None
) -> np.ndarray:
    """The column as floats, with NaN in bad rows."""
    if isinstance(column, np.ndarray):
        if (finite := np.isfinite(column)).all():
            return np.require(column, np.float64, ["C", "W"])
        odd = Coded([math.nan, math.inf, -math.inf], (column == np.inf) + 2 * (column == -np.inf))
        read = number_column(odd, convert, problems, ~finite if needed is None else needed & ~finite)
        return np.where(finite, column, read).astype(np.float64, copy=False)
    numbers = converted(column, convert, problems, needed)
    return np.array(numbers.values, np.float64)[numbers.codes]


def to_flag(value: Any, field: str) -> bool:
    if value is None or (isinstance(value, Real | np.bool_) and value in (0, 1)):
        return bool(value)
    raise Refused(f"{field} must be true or false; got {quoted(value)}")


def flag_column(column: Column, convert: Callable[[Any], bool], problems: Problems) -> np.ndarray:
    if isinstance(column, np.ndarray) and column.dtype == bool:
        return column
    flags = converted(column, convert, problems)
    return np.array(flags.values, bool)[flags.codes]


def zipped(parts: Sequence[Coded]) -> Coded:
    """Each row's values as a tuple."""
    codes = np.zeros(len(parts[0]), np.int64)
    for part in parts:
        both = coded(codes * len(part.values) + part.codes)
        numbers, used = np.empty(len(both.values), np.int64), both.used()
        numbers[used] = np.arange(len(used))
        codes = numbers[both.codes]
    examples = np.empty(len(used), np.int64)
    examples[codes] = np.arange(len(codes))
    return Coded(list(zip(*(part[examples].tolist() for part in parts), strict=True)), codes)


def joined(columns: Sequence[Coded]) -> Coded:
    values: list[Any] = []
    codes = []
    for column in columns:
        codes.append(column.codes + len(values))
        values.extend(column.values)
    return Coded(values, np.concatenate(codes))


def from_arrow(array: Any, dtype: type) -> np.ndarray:
    """An Arrow array of that type with no nulls. Its own `to_numpy` imports pandas, which is slow."""
    return np.frombuffer(array.buffers()[1] or b"", dtype, array.offset + len(array))[array.offset :]
