"""Finds a delimited file's header, and with it the delimiter."""

import csv
import re
from typing import NamedTuple

from spdstream.data.limits import Refused, quoted
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.layout import Layout, table_layout

_DELIMITERS = ",\t;|"
_LONGEST_LINE = 100_000
_NUMERIC = re.compile(r"[-+(−]?[.,]?[0-9][-+0-9.,:/ eETZ]*\)?")


class Header(NamedTuple):
    """`place` is its line, counted from 0, or −1 if the file has none."""

    place: int
    delimiter: str
    names: list[str]
    layout: Layout


def cells_of(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def looks_numeric(cell: str) -> bool:
    """As a number or a date does, in any country's spelling."""
    return bool(_NUMERIC.fullmatch(cell))


def find_header(lines: list[str], fields: Fields) -> Header:
    """The first line that names the fields. If none does, the error is about the likeliest."""
    failures = []
    tried = [(place, delimiter) for place in range(len(lines)) for delimiter in _DELIMITERS]
    if not any(delimiter in line for line in lines[-3:] for delimiter in "\t;|") and lines[0].count(",") < 2:
        tried += [(place, " ") for place in range(len(lines))]
    if fields.rows_are != "transitions":  # so few names are needed that a title could pass
        widths = {key: sum(map(bool, _row(lines[key[0]], key[1]))) for key in tried[: 4 * len(lines)]}
        least = min(max(widths.values()), 2)
        tried.sort(key=lambda key: widths.get(key, 2 * (least < 2 and fields.rows_are == "anything")) < max(least, 2))
    for place, delimiter in tried:
        names = _row(lines[place].strip(" ").removeprefix("#"), delimiter)
        try:
            return Header(place, delimiter, names, table_layout(fields, [(name,) for name in names if name]))
        except Refused as error:
            width = sum(map(bool, names)) * (delimiter != " " or "," not in "".join(lines))
            failures.append((width, place, delimiter, error))
    if (widest := max(width for width, *_ in failures)) == 0:
        raise ValueError("it is empty")
    _, place, delimiter, likeliest = next(failure for failure in failures if failure[0] >= min(widest, 3))
    rows = [_row(line, delimiter) for line in lines[place:] if line.strip()]
    if _is_data(rows[0], rows[1:]):
        raise ValueError(
            f"there seems to be no header: line {place + 1} is {quoted(lines[place].strip())}; "
            f"name its {len(rows[0])} columns with --columns"
        )
    raise likeliest


def given_header(lines: list[str], fields: Fields, names: list[str]) -> Header:
    """The delimiter is one that cuts most lines into as many cells as there are names."""
    if not (filled := [line for line in lines if line.strip()]):
        raise ValueError("it is empty")
    # A comma may be a decimal mark beside any of the others, and a space may be in any cell.
    widths = {delimiter: _usual_width(filled, delimiter) for delimiter in "\t;|, "}
    delimiter = next((delimiter for delimiter, width in widths.items() if width > 1), ",")
    if widths[delimiter] != len(names):
        raise ValueError(f"its rows have {widths[delimiter]} cells, but --columns names {len(names)}")
    return Header(-1, delimiter, names, table_layout(fields, [(name,) for name in names if name]))


def _row(line: str, delimiter: str) -> list[str]:
    return cells_of(line[:_LONGEST_LINE].strip(" "), delimiter)


def _usual_width(lines: list[str], delimiter: str) -> int:
    widths = [len(_row(line, delimiter)) for line in lines]
    return max(widths, key=widths.count)


def _is_data(first: list[str], rest: list[list[str]]) -> bool:
    """A header has a text above some column of numbers, or else at least no cell that recurs below it."""
    if first == list(map(str, range(len(first)))):  # pandas' names for unnamed columns
        return False
    columns = list(zip(*(row for row in rest if len(row) == len(first)), strict=True))
    alike = 0
    for cell, below in zip(first, columns, strict=False):
        numeric = any(below) and all(map(looks_numeric, filter(None, below)))
        if numeric and cell and not looks_numeric(cell):
            return False
        alike += bool(cell) and (numeric or cell in below)
    return bool(alike) and 3 * alike >= len(first)
