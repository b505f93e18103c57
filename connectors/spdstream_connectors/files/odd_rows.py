"""Rows that people and programs put around a table's data. Each function names them by their place among the lines."""

import math
import re

from spdstream.data.cells import as_number
from spdstream_connectors.files.header import cells_of, looks_numeric

_TOTAL = re.compile(
    r"((grand |sub-?)?totals?( général)?|sum|summe|gesamt(ergebnis|summe)?|totaal|totale|average|mean|合计|合計):?",
    re.IGNORECASE,
)
_ROW_COUNT = re.compile(r"\(?\d+ rows?( affected| selected)?\.?\)?", re.IGNORECASE)
_NO_VALUE = {"", "na", "n/a", "nan", "null", "none", "-", ".", "true", "false", "yes", "no", "y", "n", "t", "f"}
_FIRST_LINES, _LAST_LINES = 6, 4
_EDGE_BYTES = 1 << 14


def as_units(data: bytes, delimiter: str, numeric: list[int]) -> dict[int, str]:
    """The first row, if it has no number, and has a text in one of the `numeric` columns."""
    lines = data[:_EDGE_BYTES].decode(errors="replace").split("\n")[:-1][:_FIRST_LINES]
    rows = {place: cells for place, line in enumerate(lines) if any(cells := cells_of(line, delimiter))}
    if len(rows) < 2 or any(map(looks_numeric, first := rows[place := min(rows)])):
        return {}
    below = list(rows.values())[1:]
    columns = [k for k in range(len(first)) if all(k < len(row) and looks_numeric(row[k]) for row in below)]
    texts = {k for k in columns if first[k].casefold() not in _NO_VALUE}
    only_dashes = set(first) <= {"", "-"}  # for columns that have no unit
    if not (texts.intersection(numeric) or len(texts) > 1 or only_dashes):
        return {}
    is_rule = not only_dashes and not "".join(first).strip("-=+: ")
    return {place: "a line drawn under the header" if is_rule else "a row of units, or a second header"}


def as_footer(data: bytes, delimiter: str, action: int | None, reward: int | None) -> dict[int, str]:
    """Among the last rows. `action` and `reward` are the places of those columns."""
    lines = data[-_EDGE_BYTES:].decode(errors="replace").split("\n")[len(data) > _EDGE_BYTES :]
    filled = [place for place, line in enumerate(lines) if line.strip(f"{delimiter} ")]
    found = {}
    for place in filled[: -_LAST_LINES - 1 : -1]:
        cells = cells_of(lines[place], delimiter)
        if _ROW_COUNT.fullmatch(lines[place].strip(f"{delimiter} ")):
            found[place] = "a count of the rows"
        elif _is_labelled_total(cells, data) or _is_bare_total(cells, data, delimiter, action, reward):
            found[place] = "a row of totals"
        else:
            break
    earlier = data.count(b"\n") + 1 - len(lines) if found else 0
    return {earlier + place: what for place, what in found.items()}


def _is_labelled_total(cells: list[str], data: bytes) -> bool:
    """Its only text is a word such as `Total`, which is no label of other rows."""
    words = [cell for cell in cells if cell.strip("-") and not looks_numeric(cell.strip("$€£% "))]
    if len(set(words)) != 1 or not _TOTAL.fullmatch(words[0]) or len(words) == sum(map(bool, cells)):
        return False
    return data.count(words[0].encode()) == len(words)


def _is_bare_total(cells: list[str], data: bytes, delimiter: str, action: int | None, reward: int | None) -> bool:
    """It has no action, and its reward is the sum of those above it."""
    if action is None or reward is None or len(cells) <= max(action, reward) or cells[action] or not cells[reward]:
        return False
    rows = (cells_of(line, delimiter) for line in data.decode(errors="replace").split("\n"))
    amounts = [as_number(row[reward].replace(",", ".")) for row in rows if len(row) > reward and row[reward]]
    return len(amounts) > 2 and math.isclose(sum(amounts[:-1]), amounts[-1], rel_tol=1e-4)
