"""Raw states in columns."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from spdstream.data.cells import LARGEST_NUMBER, Cell, as_number, as_text, numbers_spelt, to_cell
from spdstream.data.columns import Coded, Column, Problems, coded, converted
from spdstream.data.limits import Limits, Refused, quoted

# A text is stored as a multiple of this, made from its hash. No number that a field may hold comes near.
TEXT = 2.0**400


@lru_cache(maxsize=1 << 16)
def text_code(text: str) -> float:
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return TEXT * (1 + (int.from_bytes(digest, "little") >> 12))


def stored_as(texts: Sequence[str]) -> list[float]:
    """The cells that read as one of `texts`: the text itself, or the number that it spells."""
    return [*map(text_code, texts), *numbers_spelt(texts)]


@dataclass(frozen=True)
class Frame:
    """One row of `cells` for each state, and one column for each of `names`.

    A cell is a number, NaN where the value is missing, or the code of one of `texts`. No field has a declared
    type, so nothing depends on which of its values came first.
    """

    names: tuple[str, ...]
    cells: np.ndarray
    texts: Mapping[float, str]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray | slice) -> "Frame":
        if isinstance(rows, np.ndarray) and rows.dtype != bool:  # `take` is several times as fast
            return Frame(self.names, self.cells.take(rows, axis=0), self.texts)
        return Frame(self.names, self.cells[rows], self.texts)

    def column(self, name: str) -> np.ndarray:
        return self.cells[:, self.names.index(name)] if name in self.names else np.full(len(self), np.nan)

    def under(self, names: tuple[str, ...]) -> "Frame":
        """The same rows with these fields, in this order."""
        if names == self.names:
            return self
        places = {name: k for k, name in enumerate(self.names)}
        cells = self.cells if places.keys() >= set(names) else np.column_stack([self.cells, np.full(len(self), np.nan)])
        return Frame(names, cells.take([places.get(name, -1) for name in names], axis=1), self.texts)

    def numbers(self, name: str) -> np.ndarray:
        """A field as quantities, with NaN for what is none."""
        column = self.column(name).copy()
        if (spelt := column >= TEXT).any():
            codes, places = np.unique(column[spelt], return_inverse=True)
            column[spelt] = np.array([as_number(self.texts[code]) for code in codes.tolist()])[places]
        return column

    def with_categories(self, names: Iterable[str]) -> "Frame":
        """The numbers of these fields as texts."""
        places = [self.names.index(name) for name in names if name in self.names]
        if not places:
            return self
        cells, texts = self.cells.copy(), dict(self.texts)
        for place in places:
            numeric = (column := cells[:, place].copy()) < TEXT
            numbers = converted(column[numeric], lambda number: as_text(float(number)), Problems())
            codes, used = np.zeros(len(numbers.values)), numbers.used()
            codes[used] = _stored([numbers.values[code] for code in used.tolist()], texts)
            column[numeric] = codes[numbers.codes]
            cells[:, place] = column
        return Frame(self.names, cells, texts)

    def trimmed(self) -> "Frame":
        """Without the texts that no row holds."""
        used = np.unique(self.cells[self.cells >= TEXT]).tolist() if self.texts else []
        return Frame(self.names, self.cells, {code: self.texts[code] for code in used})

    def records(self) -> list[dict[str, Cell]]:
        rows = self.cells.tolist()
        return [{name: self.cell(stored) for name, stored in zip(self.names, row, strict=True)} for row in rows]

    def cell(self, stored: float) -> Cell:
        return None if math.isnan(stored) else self.texts[stored] if stored >= TEXT else stored

    def dump(self) -> dict[str, Any]:
        return {"names": list(self.names), "cells": self.cells, "texts": sorted(self.trimmed().texts.values())}

    @classmethod
    def restored(cls, tree: Mapping[str, Any]) -> "Frame":
        return cls(tuple(tree["names"]), tree["cells"], {text_code(text): text for text in tree["texts"]})


def join_frames(frames: Sequence[Frame]) -> Frame:
    names = tuple(dict.fromkeys(name for frame in frames for name in frame.names))
    texts: dict[float, str] = {}
    for known in {id(frame.texts): frame.texts for frame in frames}.values():
        texts.update(known)
    return Frame(names, np.concatenate([frame.under(names).cells for frame in frames]), texts)


def frame_of(
    columns: Mapping[str, Column], rows: int, limits: Limits, problems: Problems, needed: np.ndarray | None = None
) -> Frame:
    """Checks each cell, and notes the bad rows among those `needed`."""
    cells = np.empty((rows, len(columns)))
    texts: dict[float, str] = {}
    for place, (name, column) in enumerate(columns.items()):
        if isinstance(column, np.ndarray) and not (np.abs(column.astype(float)) > LARGEST_NUMBER).any():
            cells[:, place] = column
        else:
            read: Coded = converted(coded(column), partial(checked_cell, field=name, limits=limits), problems, needed)
            cells[:, place] = _stored(read.values, texts)[read.codes]
    return Frame(tuple(columns), cells, texts)


def frame_of_records(records: Sequence[Mapping[str, Cell]]) -> Frame:
    """From cells that are already checked."""
    shapes = dict.fromkeys(map(tuple, records))
    names = tuple(dict.fromkeys(name for shape in shapes for name in shape))
    if shapes.keys() <= {names, ()}:  # an ending has no next state
        blank = (None,) * len(names)
        columns: Iterable[Sequence[Cell]] = zip(*(record.values() or blank for record in records), strict=True)
    else:
        columns = ([record.get(name) for record in records] for name in names)
    cells = np.empty((len(records), len(names)))
    texts: dict[float, str] = {}
    for place, column in enumerate(columns):
        cells[:, place] = _stored(column, texts) if str in set(map(type, column)) else np.array(column, float)
    return Frame(names, cells, texts)


def checked_cell(value: Any, field: str, limits: Limits) -> Cell:
    cell = to_cell(value, field)
    if isinstance(cell, str):
        try:
            size = len(cell.encode())
        except UnicodeEncodeError:
            raise Refused(f"the field {quoted(field)} is not valid Unicode: {quoted(cell)}") from None
        if size > limits.max_label_bytes:
            raise limits.exceeded("max_label_bytes", f"the length of the field {quoted(field)}")
    return cell


def _stored(cells: Sequence[Cell], texts: dict[float, str]) -> np.ndarray:
    codes = {cell: text_code(cell) for cell in cells if isinstance(cell, str)}
    texts.update((code, text) for text, code in codes.items())
    return np.array([codes[cell] if isinstance(cell, str) else cell for cell in cells], float)
