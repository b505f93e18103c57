"""Reads a file whose rows are states to act on, and keeps every cell so that it can be written out again."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from spdstream.data.columns import Problems
from spdstream.data.limits import Limits, Refused
from spdstream.policy import Policy
from spdstream_connectors.files.reader import FileOptions, LogReader
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import RoleReader, Table


class StateRow(NamedTuple):
    place: str
    state: Any
    period: int
    names: list[str]
    cells: list[Any]
    is_json: bool


def state_rows(
    path: str, policy: Policy, limits: Limits, options: FileOptions, warn: Callable[[str], None]
) -> Iterator[StateRow]:
    fields = Fields.for_states(policy)
    reader = LogReader(fields, limits, options)
    seen: set[str] = set()
    for chunk in reader.chunks(path):
        problems = chunk.parsed.problems
        rows = [row for table in chunk.parsed.tables for row in _rows(table, fields, limits, problems, policy.horizon)]
        for record in sorted(problems):
            raise Refused(f"{chunk.place(record)}: {problems[record]}")
        for record, state, period, (names, cells) in sorted(rows, key=lambda row: row[0]):
            seen.update(state if fields.features else ())
            yield StateRow(chunk.place(record), state, period, names, cells, chunk.is_json)
    if seen and (never := [name for name in policy.lookup.tested if name not in seen]):
        raise Refused(f"no row has the field {never[0]!r}, which the policy reads")
    for note in reader.notes:
        warn(note)


def _rows(
    table: Table, fields: Fields, limits: Limits, problems: Problems, horizon: int | None
) -> Iterator[tuple[Any, ...]]:
    reading = RoleReader(table, fields, limits)
    states = reading.frame("features").records() if fields.features else reading.labels("state").tolist()
    periods = reading.labels("step").tolist() if horizon else [0] * reading.size
    for row in sorted(reading.problems):
        problems.setdefault(int(table.origin[row]), reading.problems[row])
    assert table.whole is not None
    return zip(table.origin.tolist(), states, periods, table.whole, strict=True)
