"""Reads a file of customers, orders or old decisions in pieces, each row with its place and all its own cells."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.data.columns import Problems
from spdstream.data.limits import Limits, Refused
from spdstream_connectors.files.arrow_values import written_values
from spdstream_connectors.files.reader import Chunk, LogReader
from spdstream_connectors.mapping.roles import RoleReader, Table

_MOST_ROWS = 20_000

Read = Callable[[RoleReader], dict[str, list[Any]]]


class Rows(NamedTuple):
    """`columns` are what was read, by role. `whole` is a Parquet file's batch, or each row's names and cells."""

    chunk: Chunk
    origin: np.ndarray
    columns: dict[str, list[Any]]
    whole: pa.RecordBatch | list[tuple[list[str], list[Any]]]

    def __len__(self) -> int:
        return len(self.origin)

    def refused(self, row: int, error: Exception) -> Refused:
        return Refused(f"{self.chunk.place(int(self.origin[row]))}: {error}")


def whole_rows(whole: Any) -> list[tuple[list[str], list[Any]]]:
    """Each row's names and cells."""
    if not isinstance(whole, pa.RecordBatch):
        return whole or []
    return [(whole.schema.names, list(row)) for row in zip(*map(written_values, whole.columns), strict=True)]


def file_rows(
    reader: LogReader,
    path: str,
    name: str,
    limits: Limits,
    read: Read,
    advance: Callable[[int], None] = lambda size: None,
) -> Iterator[Rows]:
    """In the file's order. A bad row raises, with its place."""
    for chunk in reader.chunks(path, advance, name):
        problems = chunk.parsed.problems
        parts = [_read(table, reader, limits, read, problems) for table in chunk.parsed.tables if len(table.origin)]
        for record in sorted(problems):
            raise Refused(f"{chunk.place(record)}: {problems[record]}")
        if not parts:
            continue
        origin, columns, whole = parts[0] if len(parts) == 1 else _merged(parts)
        for first in range(0, len(origin), _MOST_ROWS):
            some = slice(first, first + _MOST_ROWS)
            yield Rows(chunk, origin[some], {role: column[some] for role, column in columns.items()}, whole[some])


_Part = tuple[np.ndarray, dict[str, list[Any]], Any]


def _read(table: Table, reader: LogReader, limits: Limits, read: Read, problems: Problems) -> _Part:
    columns = read(reading := RoleReader(table, reader.fields, limits))
    reading.report(problems)
    return table.origin, columns, table.whole


def _merged(parts: list[_Part]) -> _Part:
    """JSON's records may have several shapes."""
    origin = np.concatenate([part[0] for part in parts])
    order = np.argsort(origin, kind="stable").tolist()

    def joined(pieces: list[list[Any]]) -> list[Any]:
        cells = [cell for piece in pieces for cell in piece]
        return [cells[row] for row in order]

    roles = {role for _, columns, _ in parts for role in columns}
    columns = {role: joined([own.get(role, [None] * len(rows)) for rows, own, _ in parts]) for role in roles}
    return origin[order], columns, joined([whole for _, _, whole in parts])
