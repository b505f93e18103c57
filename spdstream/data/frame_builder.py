"""Gathers states that come one at a time into a frame."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, filterfalse
from typing import Any

import numpy as np

from spdstream.data.cells import LARGEST_NUMBER
from spdstream.data.frame import Frame, text_code
from spdstream.data.limits import Limits
from spdstream.data.raw import checked_record

_PLAIN = frozenset((float, int, bool))
_SIMPLE = _PLAIN | {str}


class FrameBuilder:
    """For states whose fields are among `names`. It is fastest for those that have them all, in that order."""

    def __init__(self, names: Iterable[str], limits: Limits) -> None:
        self.names, self._limits = tuple(names), limits
        self.blank = (math.nan,) * len(self.names)
        self._known = frozenset(self.names)
        self._codes: dict[str, float] = {}  # of the texts that have been checked

    def cells(self, state: Any) -> Sequence[float]:
        """One row of the frame. Raises KeyError for another field, and ValueError or OverflowError for a bad value."""
        if type(state) is dict and state and tuple(state) == self.names:
            numbers = values = tuple(state.values())
            if codes := self._codes:
                hashable = _SIMPLE.issuperset(map(type, values))
                numbers = tuple(filterfalse(codes.__contains__, values)) if hashable else values
            if _PLAIN.issuperset(map(type, numbers)) and math.hypot(*numbers) < LARGEST_NUMBER:
                return tuple(map(codes.get, values, values)) if codes else values
        record = checked_record(state, self._limits)
        if not record.keys() <= self._known:
            raise KeyError(record.keys() - self._known)
        return [
            self._code(cell) if isinstance(cell, str) else math.nan if cell is None else cell
            for cell in map(record.get, self.names)
        ]

    def frame(self, rows: Sequence[Sequence[float]]) -> Frame:
        cells = np.fromiter(chain.from_iterable(rows), float, len(rows) * len(self.names))
        texts = {code: text for text, code in self._codes.items()}
        return Frame(self.names, cells.reshape(len(rows), len(self.names)), texts)

    def _code(self, text: str) -> float:
        return self._codes.setdefault(text, text_code(text))
