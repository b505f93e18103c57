"""Help with the first command: what a file's columns hold, and the command line that they suggest."""

import re
from contextlib import suppress
from typing import Any

from spdstream.cli import settings, wiring
from spdstream.cli.printing import print_table
from spdstream.cli.suggesting import Column, suggestion
from spdstream.data.cells import Cell, as_text, flattened, to_cell
from spdstream.data.labels import printable
from spdstream.data.limits import Refused
from spdstream_connectors.decoding.pairs import keyed
from spdstream_connectors.files.reader import LogReader
from spdstream_connectors.files.rows import whole_rows
from spdstream_connectors.mapping.cells import FLAGS, Cells, TextCells, may_mean_no_number
from spdstream_connectors.mapping.dates import Dates
from spdstream_connectors.mapping.fields import Fields

_ROWS, _VALUES, _COLUMNS = 4000, 4, 60


def print_help(given: settings.Fit, path: str) -> None:
    """Says nothing if the file cannot even be read as rows."""
    try:
        columns = _columns(given, path)
    except (ValueError, StopIteration):
        return
    if not columns:
        return
    lines = []
    for column in columns[:_COLUMNS]:
        examples = ", ".join((as_text(cell) or "")[:24] for cell in column.distinct[:_VALUES])
        lines.append([printable(column.name), column.kind, f"{len(column.distinct):,}", printable(examples)])
    print_table(["field", "kind", "values", "such as"], lines, right=["values"])
    print("", *map(printable, suggestion(given, path, columns)), "", sep="\n", flush=True)


def _columns(given: settings.Fit, path: str) -> list[Column]:
    """Of the first and the last rows of the file's first piece, as a file may be sorted by its action."""
    reader = LogReader(Fields(rows_are="anything"), wiring.limits(given), wiring.file_options(given))
    tables = next(reader.chunks(path)).parsed.tables
    rows = [pair for table in tables for pair in zip(table.order.tolist(), whole_rows(table.whole), strict=True)]
    rows.sort(key=lambda pair: pair[0])
    del rows[_ROWS:-_ROWS]
    records = [flattened(keyed(dict(zip(*row, strict=True)))) for _, row in rows]
    names = dict.fromkeys(name for record in records for name in record if name)
    return [_described(name, [record.get(name) for record in records], tables[0].cells) for name in names]


def _described(name: str, values: list[Any], cells: Cells) -> Column:
    if isinstance(cells, TextCells):
        cells.learn_mark(dict.fromkeys(values))
    read = {text: _cell(text, name, cells) for text in {value for value in values if isinstance(value, str)}}
    column = [read[value] if isinstance(value, str) else _cell(value, name, cells) for value in values]
    texts = {cell for cell in column if isinstance(cell, str)}
    if all(map(may_mean_no_number, texts)):
        column, texts = [None if isinstance(cell, str) else cell for cell in column], set()
    distinct: list[Cell] = [cell for cell in dict.fromkeys(column) if cell is not None]
    if all((as_text(cell) or "").casefold() in FLAGS for cell in distinct):
        kind = "flag" if distinct else "empty"
    else:
        kind = "number" if not texts else "time" if all(map(_is_time, distinct[:50])) else "text"
    return Column(name, kind, column, distinct)


def _cell(value: Any, name: str, cells: Cells) -> Cell:
    """As `fit` reads a feature."""
    with suppress(Refused):
        return to_cell(cells.feature(value, name, category=False), name)
    return str(value)


def _is_time(cell: Cell) -> bool:
    try:
        Dates("day-first").seconds(cell)
    except Refused:
        return bool(re.fullmatch(r"\d\d?/\d\d?/\d{2,4}.*", str(cell)))
    return True
