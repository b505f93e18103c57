"""Turns a column of labels into the numbers that the count tables use, with one lookup per distinct label."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spdstream.data.columns import Coded
from spdstream.data.labels import Labels, label_key
from spdstream.learners.tabular.tables import END
from spdstream.runtime.compiled import kernel, nonnegative

_NEW = END - 1
_NO_ROWS = np.empty(0, bool)


@kernel
def _first_rows(codes: np.ndarray, ended: np.ndarray, first: np.ndarray) -> None:
    unseen = len(first)
    for row in range(len(codes)):
        if first[nonnegative(codes[row])] < 0 and not (len(ended) and ended[row]):
            first[codes[row]], unseen = row, unseen - 1
            if not unseen:
                break


@kernel
def _translate(codes: np.ndarray, ended: np.ndarray, by_code: np.ndarray, numbers: np.ndarray) -> None:
    for row in range(len(codes)):
        numbers[row] = END if len(ended) and ended[row] else by_code[nonnegative(codes[row])]


class Numbered:
    """`new` lists the codes of labels not seen before. Rows that `ended` hold no label."""

    def __init__(self, column: Coded, labels: Labels, ended: np.ndarray = _NO_ROWS) -> None:
        self.values = column.values
        self._codes, self._ended = np.require(column.codes, np.int64, ["C", "W"]), np.require(ended, bool, ["C", "W"])
        self.first_row = np.full(len(self.values), -1)
        _first_rows(self._codes, self._ended, self.first_row)
        used = np.flatnonzero(self.first_row >= 0)
        self.by_code = np.empty(len(self.values), np.int32)
        self.by_code[used] = _find(self.values, used, labels)
        self.new = used[self.by_code[used] == _NEW]

    def numbers(self) -> np.ndarray:
        numbers = np.empty(len(self._codes), np.int32)
        _translate(self._codes, self._ended, self.by_code, numbers)
        return numbers


def take_in(labels: Labels, lookups: list[Numbered]) -> None:
    """Number the new labels as reading row by row would."""
    sightings = [
        (row, place, code)
        for place, lookup in enumerate(lookups)
        for row, code in zip(lookup.first_row[lookup.new].tolist(), lookup.new.tolist(), strict=True)
    ]
    for _, place, code in sorted(sightings):
        lookups[place].by_code[code] = labels.add(lookups[place].values[code])


def _find(values: Sequence[Any], used: np.ndarray, labels: Labels) -> np.ndarray | list[Any]:
    if isinstance(values, range) and values.start >= 0 and values.stop <= len(labels.by_integer):
        numbers = labels.by_integer[used + values.start]
        return np.where(numbers < 0, _NEW, numbers)
    wanted = list(map(values.__getitem__, used.tolist()))
    found = list(map(labels.ids.get, wanted))
    if None not in found:
        return found
    return [
        labels.ids.get(label_key(value), _NEW) if number is None else number
        for value, number in zip(wanted, found, strict=True)
    ]
