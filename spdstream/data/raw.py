"""Checks transitions from Python whose states are raw fields."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spdstream.data.batch import Batch, batch_of_columns, raise_first, raw_columns
from spdstream.data.cells import LARGEST_NUMBER, MAX_FIELDS, Cell, flattened, is_nested, too_many_fields
from spdstream.data.columns import Column, Problems, as_column, is_missing, unlabelled
from spdstream.data.frame import Frame, checked_cell, frame_of
from spdstream.data.labels import Label, logged_label
from spdstream.data.limits import Limits, Reason, Refused, quoted

_PLAIN, _LARGE = frozenset((float, int)), LARGEST_NUMBER
_NO_FIELDS = "this learner takes states as raw fields"


def to_raw_batch(
    rows: Any, limits: Limits, timed: bool = False, action_label: Callable[..., Label] = logged_label
) -> Batch:
    """Like `to_batch`. Each state is a dict, or all of them are a dataframe or a mapping of columns."""
    if isinstance(rows, Batch):
        if len(rows) and rows.fields is None:
            raise Refused(_NO_FIELDS)
        return rows
    columns, problems = raw_columns(rows, timed), Problems()
    if "count" in columns:
        raise Refused(f"{_NO_FIELDS}, one transition to a row, so it takes no count")
    states = {role: columns.pop(role) for role in ("state", "next_state")}
    size = len(columns["action"])
    columns |= dict.fromkeys(states, np.zeros(size, np.int64))
    batch = batch_of_columns(columns, limits, problems, action_label=action_label)
    fields = _frame(states["state"], "state", np.ones(size, bool), limits, problems)
    next_fields = _frame(states["next_state"], "next_state", ~batch.done, limits, problems)
    raise_first(problems, size)
    return replace(batch, state=unlabelled(size), next_state=unlabelled(size), fields=fields, next_fields=next_fields)


def checked_record(state: Any, limits: Limits) -> dict[str, Cell]:
    """One state's cells."""
    if type(state) is dict and state:
        try:  # most values need no closer look
            return {
                name + "": value if type(value) in _PLAIN and -_LARGE < value < _LARGE else _cell(value, name, limits)
                for name, value in state.items()
            }
        except (TypeError, Refused):
            pass
    state = state.to_dict() if hasattr(state, "to_dict") else state
    if not is_nested(state) or not len(state):
        raise Refused(f"state must be a dict of fields; got {quoted(state)}")
    return {name: checked_cell(value, name, limits) for name, value in flattened(state).items()}


def _cell(value: Any, name: str, limits: Limits) -> Cell:
    plain = type(value) is str and value.isascii() and 0 < len(value) <= limits.max_label_bytes
    return value.strip() or None if plain else checked_cell(value, name, limits)


def _frame(states: Any, role: str, needed: np.ndarray, limits: Limits, problems: Problems) -> Frame:
    if isinstance(states, Mapping) or hasattr(states, "columns"):
        columns = _by_column(states, "")
    elif isinstance(states, np.ndarray) and states.ndim == 2:
        columns = {str(place): as_column(column) for place, column in enumerate(states.T)}
    else:
        columns = _by_row(states.to_list() if hasattr(states, "to_list") else list(states), role, needed, problems)
    if len(columns) > MAX_FIELDS:
        raise too_many_fields()
    for name, column in columns.items():
        if len(column) != len(needed):
            raise Refused(f"the field {quoted(name)} of {role} has {len(column)} rows, but action has {len(needed)}")
    return frame_of(columns, len(needed), limits, problems, needed)


def spread_out(name: str, column: Column) -> dict[str, Column]:
    """A column of vectors or objects as one column for each of their fields."""
    if isinstance(column, np.ndarray) or not any(map(is_nested, column.values)):
        return {name: column}
    try:
        records = [{} if is_missing(value) else flattened({name: value}) for value in column.values]
    except Refused:  # left for the check of cells to refuse, row by row
        return {name: column}
    names = list(dict.fromkeys(name for record in records for name in record))[: MAX_FIELDS + 1]
    return {name: as_column([record.get(name) for record in records])[column.codes] for name in names}


def _by_column(table: Any, prefix: str) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for name in getattr(table, "column_names", None) or getattr(table, "columns", table):
        column = table[name]
        if isinstance(column, Mapping):
            columns |= _by_column(column, f"{prefix}{name}.")
        elif isinstance(column, str | bytes) or not hasattr(column, "__len__"):
            raise Refused(f"the field {quoted(name)} must be a column of values; got {quoted(column)}")
        else:
            columns |= spread_out(f"{prefix}{name}", as_column(column))
    return columns


def _by_row(states: list[Any], role: str, needed: np.ndarray, problems: Problems) -> dict[str, Column]:
    records = [flattened(state) if is_nested(state) else {} for state in states]
    problems.note(
        needed & np.array([not record for record in records], bool),
        lambda row: (
            Refused(f"{role} is missing", Reason.MISSING_FIELD)
            if is_missing(states[row])
            else Refused(f"{role} must be a dict of fields; got {quoted(states[row])}")
        ),
    )
    names = dict.fromkeys(name for record in records for name in record)
    if len(names) > MAX_FIELDS:
        raise too_many_fields()
    return {name: as_column([record.get(name) for record in records]) for name in names}
