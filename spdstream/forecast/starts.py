"""The states in which a log's episodes begin."""

import numpy as np

from spdstream.data.arrays import mixed
from spdstream.data.batch import Batch, join_batches
from spdstream.data.columns import joined
from spdstream.data.labels import Labels

_WATCHED_ROWS = 100_000
LEAST_STARTS = 10


class Starts:
    """From a log's first rows: each unit's earliest, or without units the states that no row leads to."""

    def __init__(self, units_are_episodes: bool = True) -> None:
        self._by_unit, self._room = units_are_episodes, _WATCHED_ROWS
        self._batches: list[Batch] = []

    def add(self, batch: Batch) -> None:
        if self._room and len(batch) and batch.count is None:
            self._batches.append(batch[np.arange(min(len(batch), self._room))])  # a copy, which frees the rest
            self._room -= len(self._batches[-1])

    def rows(self) -> Batch | None:
        """None if the log does not show them, or if every decision stands alone."""
        self._batches = [rows := join_batches(self._batches)]
        if rows.done.all():
            return None
        if self._by_unit and rows.unit is not None:
            moments = next((column for column in (rows.step, rows.time) if column is not None), np.zeros(len(rows)))
            order = np.argsort(moments, kind="stable")
            first = order[np.unique(rows.unit[order], return_index=True)[1]]
        else:
            first = _never_reached(rows) if rows.done.any() or rows.fields is not None else np.zeros(0, np.int64)
        return rows[first] if len(first) >= LEAST_STARTS else None


def _never_reached(rows: Batch) -> np.ndarray:
    """Of each state's rows, as many as it is left more often than it is arrived at."""
    states = np.unique(_state_keys(rows), return_inverse=True)[1]
    left, reached = states[: len(rows)], states[len(rows) :][~rows.done]
    order = np.argsort(left, kind="stable")
    occurrence = np.arange(len(rows)) - np.searchsorted(left[order], left[order])
    return order[occurrence >= np.bincount(reached, minlength=states.max() + 1)[left[order]]]


def _state_keys(rows: Batch) -> np.ndarray:
    """A number for each row's state, and then for each row's next state."""
    if rows.fields is None or rows.next_fields is None:
        both, labels = joined([rows.state, rows.next_state]), Labels()
        return np.array([-1 if label is None else labels.add(label) for label in both.values])[both.codes]
    keys = np.zeros(2 * len(rows), np.uint64)
    for column in np.vstack([rows.fields.cells, rows.next_fields.under(rows.fields.names).cells]).T:
        keys = mixed(keys ^ (np.nan_to_num(column, nan=np.pi) + 0.0).view(np.uint64))
    return keys
