"""Checked transitions in columns: the one shape in which learners take data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache, partial
from typing import Any

import numpy as np

from spdstream.data.columns import (
    Coded,
    Column,
    Problems,
    as_column,
    coded,
    converted,
    flag_column,
    joined,
    label_column,
    number_column,
    to_flag,
    to_number,
    unlabelled,
)
from spdstream.data.frame import Frame, join_frames
from spdstream.data.labels import Label, to_label
from spdstream.data.limits import Limits, Reason, Refused, quoted
from spdstream.data.times import to_seconds
from spdstream.data.transition import FIELDS, REQUIRED, listed, usual_field
from spdstream.data.units import unit_text

MAX_COUNT = 10**12
_FURTHER = ("elapsed", "unit", "time")
_ROW_FIELDS = (*FIELDS, *_FURTHER)


@dataclass(frozen=True)
class Batch:
    """Transitions, one to a row. A row without a `count` stands for one, and where `done` is set the next state
    means nothing.

    `fields` and `next_fields` are the states as raw fields, where those are known. `offer` holds what each action
    was drawn from, or None. `serial` names a row by its place in a stream, so that a replay samples the same rows.
    `unit` is the key of a row's customer or machine, and `elapsed` the seconds until its next state, or NaN.
    Where `unit` is a cluster's, `episode` is the customer's own. `known_reward` is the part of the reward that had
    arrived by the unit's next decision. `probability` is the one that an old log gives for the row's action, or NaN.
    """

    state: Coded
    action: Coded
    next_state: Coded
    reward: np.ndarray
    done: np.ndarray
    count: np.ndarray | None = None
    reward_variance: np.ndarray | None = None
    fields: Frame | None = None
    next_fields: Frame | None = None
    offer: Coded | None = None
    serial: np.ndarray | None = None
    time: np.ndarray | None = None
    unit: np.ndarray | None = None
    elapsed: np.ndarray | None = None
    step: np.ndarray | None = None  # a row's number in its episode
    episode: np.ndarray | None = None
    known_reward: np.ndarray | None = None
    probability: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.reward)

    def __getitem__(self, rows: np.ndarray | slice) -> "Batch":
        return Batch(**{field: column[rows] for field, column in vars(self).items() if column is not None})

    @property
    def transitions(self) -> int:
        return len(self) if self.count is None else int(self.count.sum())

    @property
    def total_reward(self) -> float:
        return float((self.reward if self.count is None else self.reward * self.count).sum())


def join_batches(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    if not (batches := [batch for batch in batches if len(batch)]):
        return to_batch([], Limits())

    def optional(field: str, default: float) -> np.ndarray | None:
        columns = [getattr(batch, field) for batch in batches]
        if all(column is None for column in columns):
            return None
        filled = [np.full(len(b), default) if c is None else c for b, c in zip(batches, columns, strict=True)]
        return np.concatenate(filled)

    def frames(field: str) -> Frame | None:
        parts = [getattr(batch, field) for batch in batches]
        return None if any(part is None for part in parts) else join_frames(parts)

    offers = [batch.offer or unlabelled(len(batch)) for batch in batches]
    return Batch(
        joined([batch.state for batch in batches]),
        joined([batch.action for batch in batches]),
        joined([batch.next_state for batch in batches]),
        np.concatenate([batch.reward for batch in batches]),
        np.concatenate([batch.done for batch in batches]),
        optional("count", 1),
        optional("reward_variance", 0),
        frames("fields"),
        frames("next_fields"),
        joined(offers) if any(batch.offer for batch in batches) else None,
        None if any(batch.serial is None for batch in batches) else optional("serial", 0),
        None if any(batch.time is None for batch in batches) else optional("time", 0),
        unit=None if any(batch.unit is None for batch in batches) else optional("unit", 0),
        elapsed=optional("elapsed", np.nan),
        step=optional("step", np.nan),
        episode=optional("episode", 0),
        known_reward=optional("known_reward", np.nan),
        probability=optional("probability", np.nan),
    )


def check_numbers(batch: Batch, limits: Limits, problems: Problems) -> None:
    reward, count, variance = batch.reward, batch.count, batch.reward_variance
    problems.note(
        (reward > limits.max_reward) | (reward < -limits.max_reward),
        lambda row: limits.exceeded("max_reward", f"reward {reward[row]:g}"),
    )
    if count is not None:
        problems.note(
            (count < 1) | (count > MAX_COUNT) | (count != np.floor(count)),
            lambda row: Refused(f"count must be a whole number from 1 to {MAX_COUNT:g}; got {count[row]:g}"),
        )
    if (elapsed := batch.elapsed) is not None:
        problems.note(elapsed < 0, lambda row: Refused(f"elapsed must not be negative; got {elapsed[row]:g}"))
    if variance is not None:
        problems.note(variance < 0, lambda row: Refused(f"reward_variance must not be negative; got {variance[row]:g}"))
        problems.note(
            variance > limits.max_reward**2,
            lambda row: limits.exceeded("max_reward", f"the root of reward_variance {variance[row]:g}"),
        )


def to_batch(
    rows: Any, limits: Limits, state_label: Callable[[Any], Label] | None = None, timed: bool = False
) -> Batch:
    """Check an iterable of tuples, a dataframe or a mapping of columns. One bad row refuses them all.

    `state_label` turns raw states into labels, for a policy that was learned through a recipe. The column `elapsed`
    is read only if `timed`, and `time` only beside `unit`.
    """
    if isinstance(rows, Batch):
        return rows
    problems = Problems()
    batch = batch_of_columns(raw_columns(rows, timed), limits, problems, state_label)
    raise_first(problems, len(batch))
    return batch


def raw_columns(rows: Any, timed: bool = False) -> dict[str, Any]:
    columns = _named_columns(rows) if isinstance(rows, Mapping) or hasattr(rows, "columns") else _transposed(rows)
    elapsed = columns.pop("elapsed", None)
    if (time := columns.pop("time", None)) is not None and "unit" in columns:
        is_dates = hasattr(time, "dtype") and (array := np.asarray(time)).dtype.kind == "M"
        columns["time"] = (array - np.datetime64(0, "s")) / np.timedelta64(1, "s") if is_dates else time
    return columns | {"elapsed": _in_seconds(elapsed)} if timed and elapsed is not None else columns


def _in_seconds(elapsed: Any) -> Any:
    """A column of durations would otherwise be read in its own unit, such as nanoseconds."""
    if isinstance(elapsed, str | bytes) or not hasattr(elapsed, "__len__"):
        raise Refused(f"elapsed must be a column of values; got {quoted(elapsed)}")
    if isinstance(elapsed, list | tuple) or (array := np.asarray(elapsed)).dtype.kind == "O":
        return [
            span / np.timedelta64(1, "s") if isinstance(span, timedelta | np.timedelta64) else span for span in elapsed
        ]
    if array.dtype.kind == "M":
        raise Refused("elapsed must be the seconds until the next state, not a date")
    return array / np.timedelta64(1, "s") if array.dtype.kind == "m" else elapsed


def batch_of_columns(
    raw: dict[str, Any],
    limits: Limits,
    problems: Problems,
    state_label: Callable[[Any], Label] | None = None,
    action_label: Callable[..., Label] = to_label,
) -> Batch:
    columns = {field: as_column(column) for field, column in raw.items()}
    size = len(columns["state"])
    for field, column in columns.items():
        if len(column) != size:
            raise Refused(f"column {field} has {len(column)} rows, but state has {size}")

    def labels(field: str, needed: np.ndarray | None = None) -> Coded:
        if state_label is not None and field != "action":
            return converted(columns[field], state_label, problems, needed)
        convert = partial(action_label if field == "action" else to_label, field=field, limits=limits)
        return label_column(columns[field], convert, problems, needed)

    def numbers(field: str, default: float | None = None) -> np.ndarray:
        return number_column(columns[field], partial(to_number, field=field, default=default), problems)

    done = flag_column(columns.get("done", np.zeros(size, bool)), partial(to_flag, field="done"), problems)
    batch = Batch(
        labels("state"),
        labels("action"),
        labels("next_state", ~done),
        numbers("reward"),
        done,
        numbers("count", 1) if "count" in columns else None,
        numbers("reward_variance", 0) if "reward_variance" in columns else None,
        elapsed=numbers("elapsed", np.nan) if "elapsed" in columns else None,
        unit=_unit_keys(columns["unit"], problems) if "unit" in columns else None,
        time=_times(columns["time"], problems) if "time" in columns else None,
    )
    check_numbers(batch, limits, problems)
    return batch


def _unit_keys(column: Column, problems: Problems) -> np.ndarray:
    """0 for a row that names none."""
    from spdstream.data.keys import keys_of_texts  # it loads the compiler

    texts = converted(column, lambda unit: "" if unit is None or unit == "" else unit_text(unit), problems)
    return keys_of_texts([text or "" for text in texts.values])[texts.codes]


def _times(column: Column, problems: Problems) -> np.ndarray:
    if isinstance(column, np.ndarray) and not (np.abs(column) > 1e11).any():  # larger ones are in a finer unit
        return column.astype(float)
    return number_column(coded(column), lambda time: np.nan if time is None else to_seconds(time), problems)


def raise_first(problems: Problems, rows: int) -> None:
    if problems:
        row = min(problems)
        raise Refused(f"row {row}: {problems[row]}" if rows > 1 else str(problems[row]), problems[row].reason)


def _named_columns(table: Any) -> dict[str, Any]:
    names = getattr(table, "column_names", None) or getattr(table, "columns", table)
    columns = {field: table[name] for field, name in _names_by_field(*(n for n in names if isinstance(n, str)))}
    for field, column in columns.items():
        if isinstance(column, str | bytes) or not hasattr(column, "__len__"):
            raise Refused(f"{field} must be a column of values; got {quoted(column)}")
    return columns | {name: table[name] for name in names if name in _FURTHER}


@lru_cache(8)  # the search takes as long as counting a thousand rows
def _names_by_field(*names: str) -> list[tuple[str, str]]:
    found = []
    for field in FIELDS:
        if (name := usual_field(field, list(names), f"rename the right one to {field!r}")) is not None:
            found.append((field, name))
        elif field in REQUIRED:
            raise Refused(f"there is no column {field}; found {listed(names)}", Reason.MISSING_FIELD)
    return found


def _transposed(rows: Any) -> dict[str, Any]:
    rows = rows.tolist() if isinstance(rows, np.ndarray) else list(rows)
    if not (set(map(type, rows)) <= {tuple, list} and set(map(len, rows)) in ({4}, {5})):
        rows = [_all_fields(row, f"row {number}: " if len(rows) > 1 else "") for number, row in enumerate(rows)]
    width = len(rows[0]) if rows else len(REQUIRED)
    columns = {field: [row[place] for row in rows] for place, field in enumerate(_ROW_FIELDS[:width])}
    return {
        field: column
        for field, column in columns.items()
        if field in REQUIRED or any(value is not None for value in column)
    }


def _all_fields(row: Any, where: str) -> tuple[Any, ...]:
    if isinstance(row, Mapping):
        return tuple(row.get(field) for field in _ROW_FIELDS)
    if isinstance(row, tuple | list | np.ndarray) and len(row) in (4, 5):
        return (*row, *[None] * (len(_ROW_FIELDS) - len(row)))
    raise Refused(
        f"{where}a transition is (state, action, next_state, reward[, done]); got {quoted(row)}", Reason.MALFORMED
    )
