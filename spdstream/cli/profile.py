"""Help with the first command: what a file's columns hold, and the command line that they suggest."""

import re
import shlex
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from spdstream.cli import settings, wiring
from spdstream.cli.printing import print_table
from spdstream.data.cells import as_number, flattened
from spdstream.data.labels import printable
from spdstream.data.limits import Refused
from spdstream_connectors.files.reader import LogReader
from spdstream_connectors.files.rows import whole_rows
from spdstream_connectors.mapping.dates import Dates
from spdstream_connectors.mapping.fields import Fields

_ROWS, _VALUES, _COLUMNS = 2000, 4, 60
_ENOUGH_ROWS = 50
_ID = re.compile(
    r"(^|_)(id|uid|uuid|guid|index)$|^id_|^unnamed"
    r"|(user|customer|cust|client|account|session|visitor|member|player|device|order|item|product|row)_?(id|key|no)$"
)
_NAMES = {
    "time": r"time|date|^ts$|(^|_)at$|^(day|week|month|year|period|t|step)$",
    "episode": r"(^|_)id$|customer|user|account|episode|case|unit|machine|patient|game|session",
    "action": r"action|offer|treat|decision|arm|variant|version|segment|campaign|call|price|discount|channel|group",
    "reward": r"reward|profit|margin|revenue|spend|gain|amount|sales|conver|click|outcome|value",
    "done": r"done|churn|termin|closed|ended|cancel",
}


@dataclass(frozen=True)
class _Column:
    name: str
    kind: str
    distinct: list[str]
    rows: int


def print_help(given: settings.Fit, path: str) -> None:
    """Says nothing if the file cannot even be read as rows."""
    reader = LogReader(Fields(rows_are="anything"), wiring.limits(given), wiring.file_options(given))
    cells: dict[str, list[Any]] = {}
    try:
        rows = [row for table in next(reader.chunks(path)).parsed.tables for row in whole_rows(table.whole)]
        for names, values in rows[:_ROWS]:
            for name, value in flattened(dict(zip(names, values, strict=True))).items():
                cells.setdefault(name, []).append(value)
    except (ValueError, StopIteration):
        return
    if columns := [_described(name, values) for name, values in cells.items() if name][:_COLUMNS]:
        examples = (", ".join(text[:24] for text in column.distinct[:_VALUES]) for column in columns)
        lines = [
            [printable(c.name), c.kind, f"{len(c.distinct):,}", printable(text)]
            for c, text in zip(columns, examples, strict=True)
        ]
        print_table(["field", "kind", "values", "such as"], lines, right=["values"])
        print("\nA guess, which was not run. Check that every feature was known before the action:")
        print(f"  {printable(_suggestion(given, path, columns))}\n", flush=True)


def _described(name: str, values: list[Any]) -> _Column:
    distinct = list(dict.fromkeys(text for value in values if value is not None and (text := str(value).strip())))
    numeric = [text for text in distinct if text not in ("NA", "N/A", "NULL")]
    if {text.casefold() for text in distinct} <= {"0", "1", "true", "false", "yes", "no"}:
        kind = "flag" if distinct else "empty"
    elif all(as_number(text) == as_number(text) for text in numeric):
        kind = "number"
    else:
        kind = "time" if all(map(_is_time, distinct[:50])) else "text"
    return _Column(name, kind, distinct, len(values))


def _is_time(text: str) -> bool:
    try:
        Dates("day-first").seconds(text)
    except Refused:
        return bool(re.fullmatch(r"\d\d?/\d\d?/\d{2,4}.*", text))
    return True


def _is_id(column: _Column) -> bool:
    """By its name, or as whole numbers that never repeat and only rise, as a row's number does."""
    if _ID.search(re.sub(r"(?<=[a-z])(?=[A-Z])|[\s.-]", "_", column.name).casefold()):
        return True
    if len(column.distinct) < max(column.rows, _ENOUGH_ROWS) or not all(map(str.isdecimal, column.distinct)):
        return False
    return all(float(one) < float(other) for one, other in pairwise(column.distinct))


def _suggestion(given: settings.Fit, path: str, columns: list[_Column]) -> str:
    fits = {
        "time": lambda c: c.kind in ("time", "number"),
        "episode": lambda c: len(c.distinct) < 0.9 * c.rows,
        "action": lambda c: 1 < len(c.distinct) <= 50,
        "reward": lambda c: c.kind in ("number", "flag"),
        "done": lambda c: c.kind == "flag",
    }
    free, chosen = list(columns), {}
    for role, pattern in _NAMES.items():
        # Earlier words of a pattern are likelier, and of equals the last column, as results follow their causes.
        ranked = [
            c
            for word in re.findall(r"(?:\([^)]*\)|[^|(])+", pattern)
            for c in free[::-1]
            if fits[role](c) and re.search(word, c.name.casefold())
        ]
        ranked += [c for c in free if role == "time" and c.kind == "time"]
        if name := getattr(given, role) or (ranked[0].name if ranked else None):
            chosen[role], free = name, [c for c in free if c.name != name]
    free = [column for column in free if not _is_id(column)]
    if "reward" not in chosen and (results := list(filter(fits["reward"], free))):
        chosen["reward"] = results[-1].name
        free.remove(results[-1])
    usable = (c for c in free if c.kind in ("number", "flag") or (c.kind == "text" and len(c.distinct) < 0.9 * c.rows))
    features = given.features or given.state or [c.name for c in usable if not c.name.casefold().startswith("next_")]
    one_step = "episode" not in chosen and not any(column.name.casefold().startswith("next_") for column in columns)
    words = ["spdstream", "fit", path]
    words += ["--features", ",".join(features) or "FIELD,FIELD"] if features or not one_step else []
    for role in ("action", "reward", "episode", "time", "done"):
        words += [f"--{role}", chosen.get(role, "FIELD")] if role in chosen or role in ("action", "reward") else []
    return shlex.join(words + ["--one-step"] * one_step)
