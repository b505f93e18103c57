"""Compiled matching of Avro and Protobuf records. Every read is checked against the record's end.

A cell that is null stops before it starts. A number is left in `integers` as it was on the wire.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.data.columns import Coded, Column
from spdstream.data.labels import EXACT_IN_A_FLOAT
from spdstream.runtime.compiled import inlined, kernel, nonnegative
from spdstream_connectors.decoding.scanner import FAILED, Found, Pattern, character_end, same
from spdstream_connectors.mapping.texts import Texts, coded_spans

VARINT, FIXED, BYTES, TEXT, MESSAGE = range(5)
NO_BRANCH = -1
# One row of a Protobuf message's table. `mark` is shared by the members of a oneof.
FIELD = np.dtype([(name, "i8") for name in ("tag", "kind", "size", "column", "mark", "first", "stop")])


class MessageTable(NamedTuple):
    """The rows of `table` from `first` to `stop` are a message's fields. Row 0 is the record itself.

    A record begins with `framing`, and holds every message in the table. `marks` and `stack` are scratch.
    """

    framing: np.ndarray
    table: np.ndarray
    messages: int
    marks: np.ndarray
    stack: np.ndarray


@inlined
def _varint(data: np.ndarray, place: int, end: int) -> tuple[int, int]:
    value = shift = 0
    while 0 <= place < end and shift < 64:
        byte = np.int64(data[nonnegative(place)])
        if shift == 63 and byte > 1:
            break
        value |= (byte & 0x7F) << shift  # type: ignore[assignment]
        place, shift = place + 1, shift + 7
        if byte < 0x80:
            return value, place
    return 0, FAILED


@inlined
def _cell(data: np.ndarray, place: int, end: int, kind: int, size: int, zigzag: int) -> tuple[int, int, int]:
    """Where a value's content starts and stops, and its number. `size` is a FIXED's bytes, or a VARINT's bound."""
    if kind == FIXED:
        value = 0
        for offset in range(min(size, 8) if size <= end - place else 0):
            value |= np.int64(data[nonnegative(place + offset)]) << 8 * offset  # type: ignore[assignment]
        return place, place + size if size <= end - place else FAILED, value
    value, start = _varint(data, place, end)
    if kind == VARINT:
        beyond = size > 0 and not (0 <= value >> zigzag < size and value & zigzag == 0)
        return place, FAILED if beyond else start, value
    if start < 0 or value & zigzag or not 0 <= value >> zigzag <= end - start:
        return place, FAILED, 0
    place, stop = start, start + (value >> zigzag)
    while kind == TEXT and 0 <= place < stop:
        place = place + 1 if data[nonnegative(place)] < 0x80 else character_end(data, place, stop)
    return start, FAILED if place < 0 else stop, 0


@kernel
def scan_avro(
    data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, pending: np.ndarray, pattern: Pattern, found: Found
) -> int:
    """A hole's row is its column, kind and size, and then the bytes that choose null and the value in its union."""
    matched, holes = 0, pattern.holes
    for record in range(len(starts)):
        place, end = starts[record], starts[record] + lengths[record]
        if not pending[record] or place < 0 or end > len(data):
            continue
        for hole in range(len(holes) + 1):
            first, size = pattern.edges[hole], pattern.edges[hole + 1] - pattern.edges[hole]
            if place < 0 or place + size > end or not same(data, place, pattern.text, first, size):
                place = FAILED
                break
            place += size
            if hole == len(holes):
                break
            branch = NO_BRANCH
            if holes[hole, 4] != NO_BRANCH and place < end:
                branch, place = int(data[nonnegative(place)]), place + 1
            if branch == holes[hole, 4]:
                start, stop, value = _cell(data, place, end, holes[hole, 1], holes[hole, 2], 1)
                place = stop
            else:
                start, stop, value = 1, 0, 0
                place = place if branch != NO_BRANCH and branch == holes[hole, 3] else FAILED
            column = holes[hole, 0]
            if column >= 0:
                found.starts[column, matched], found.stops[column, matched] = start, stop
                found.integers[column, matched] = value
        if place >= 0 and place == end:
            found.records[matched], pending[record] = record, False
            matched += 1
    return matched


@kernel
def scan_protobuf(
    data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, pending: np.ndarray, fields: MessageTable, found: Found
) -> int:
    """A record with a field that is not in the table, or with one field twice, does not match."""
    matched, table, stack, framing = 0, fields.table, fields.stack, len(fields.framing) - 8
    fields.marks[:] = -1
    for record in range(len(starts)):
        place, end = starts[record], starts[record] + lengths[record]
        if not pending[record] or place < 0 or not place + framing <= end <= len(data):
            continue
        place = place + framing if same(data, place, fields.framing, 0, framing) else FAILED
        for column in range(len(found.kinds)):
            found.starts[column, matched], found.stops[column, matched], found.integers[column, matched] = 1, 0, 0
        message = depth = messages = 0
        while 0 <= place < end or (place == end and depth):
            if place == end:
                depth -= 1
                message, end = stack[depth, 0], stack[depth, 1]
                continue
            tag, place = _varint(data, place, end)
            row, last = table[message]["first"], table[message]["stop"]
            while row < last and table[row]["tag"] != tag:
                row += 1
            if place < 0 or row == last or fields.marks[table[row]["mark"]] == record:
                place = FAILED
                break
            field = table[row]
            fields.marks[field["mark"]] = record
            start, place, value = _cell(data, place, end, field["kind"], field["size"], 0)
            if field["kind"] == MESSAGE and place >= 0:
                stack[depth, 0], stack[depth, 1] = message, end
                message, place, end, depth, messages = row, start, place, depth + 1, messages + 1
            elif field["column"] >= 0:
                found.starts[field["column"], matched], found.stops[field["column"], matched] = start, place
                found.integers[field["column"], matched] = value
        if place >= 0 and messages == fields.messages:
            found.records[matched], pending[record] = record, False
            matched += 1
    return matched


def binary_column(kind: str, buffer: bytes, starts: np.ndarray, stops: np.ndarray, bits: np.ndarray) -> Column:
    """`kind` is `text`, `bytes`, `zigzag`, or the name of a NumPy type."""
    if kind in ("text", "bytes"):
        return Texts(buffer, starts, stops, in_json=False) if kind == "text" else coded_spans(buffer, starts, stops)
    numbers: np.ndarray
    if kind == "zigzag":
        numbers = (bits.view(np.uint64) >> np.uint64(1)).view(np.int64) ^ -(bits & 1)
    elif kind == "float32":
        numbers = _shortest(bits.astype(np.uint32).view(np.float32))
    elif kind in ("int32", "uint32"):
        numbers = bits.astype(kind).astype(np.int64)
    else:
        numbers = bits != 0 if kind == "bool" else bits.view(kind)
    if not (null := stops < starts).any():
        return numbers
    if numbers.dtype.kind == "f" or not (np.abs(numbers.astype(float)) >= EXACT_IN_A_FLOAT).any():
        return np.where(null, np.nan, numbers)
    values, codes = np.unique(numbers, return_inverse=True)
    return Coded([*values.tolist(), None], np.where(null, len(values), codes))


def _shortest(singles: np.ndarray) -> np.ndarray:
    """`logical.shortest` for a column."""
    with np.errstate(invalid="ignore"):
        spelt = pa.array(singles).cast(pa.string()).cast(pa.float64()).to_numpy()
        return np.where(singles != np.floor(singles), spelt, singles)
