"""What JSON, Avro and Protobuf each provide: a parser for any record, and a compiled matcher for many alike."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from spdstream.data.columns import Column
from spdstream.policy.encoding import FieldPath
from spdstream.service.protocols import Values
from spdstream_connectors.decoding.logical import Reader
from spdstream_connectors.decoding.scanner import Found, Pattern

WORTH_A_SCAN = 64  # records; fewer are quicker one by one


class Wanted(NamedTuple):
    """The values to read. Those at `scalars` must not be arrays, and those at `fixed` must be the sample's."""

    paths: list[FieldPath]
    scalars: frozenset[FieldPath] = frozenset()
    fixed: frozenset[FieldPath] = frozenset()


class Matched(NamedTuple):
    """A column for each wanted path, still to be read by its reader if it has one, and the records' numbers."""

    columns: list[Column]
    readers: list[Reader | None]
    records: np.ndarray


Matcher = Callable[[Values, np.ndarray], Matched]  # takes the records that fit out of those that are pending


class Format(Protocol):
    def parse(self, value: bytes) -> Any:
        """Raises `Refused`."""

    def matcher(self, sample: bytes, wanted: Wanted) -> Matcher | None:
        """For records of the same shape as `sample`, which is valid. None if that shape has no compiled path."""


def pattern_of(sample: bytes, holes: dict[FieldPath, tuple[int, ...]], wanted: Wanted) -> Pattern | None:
    """Each hole is its start and stop in the sample, and then what its scanner needs to know of it."""
    columns = {path: place for place, path in enumerate(wanted.paths)}
    if not columns.keys() <= holes.keys():
        return None
    cuts = [0, *(edge for hole in holes.values() for edge in hole[:2]), len(sample)]
    pieces = [sample[start:stop] for start, stop in zip(cuts[::2], cuts[1::2], strict=True)]
    rows = [(columns.get(path, -1), *hole[2:]) for path, hole in holes.items()]
    return Pattern(
        np.frombuffer(b"".join(pieces) + bytes(8), np.uint8),
        np.cumsum([0, *map(len, pieces)]),
        np.array(rows, np.int64).reshape(len(rows), -1 if rows else 1),
    )


def scanned(scan: Callable[..., int], pattern: Any, columns: int, values: Values, pending: np.ndarray) -> Found:
    """Runs one of the compiled scanners."""
    most = np.count_nonzero(pending)
    cells = np.empty((3, columns, most), np.int64)
    found = Found(np.empty(most, np.int64), cells[0], cells[1], cells[2], np.zeros(columns, np.int64))
    size = scan(np.frombuffer(values.buffer, np.uint8), values.starts, values.lengths, pending, pattern, found)
    return Found(found.records[:size], cells[0, :, :size], cells[1, :, :size], cells[2, :, :size], found.kinds)
