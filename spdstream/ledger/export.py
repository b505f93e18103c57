"""The ledger as one table with a row for each decision, streamed as Parquet or CSV in flat memory."""

import csv
import io
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import msgspec
import pyarrow as pa
import pyarrow.parquet as parquet

from spdstream.data.cells import MAX_FIELDS
from spdstream.ledger import steps
from spdstream.ledger.explaining import Explainer, iso_time
from spdstream.ledger.overview import overview
from spdstream.ledger.reader import Reader
from spdstream.ledger.steps import Reckoning
from spdstream.policy.render.spreadsheet import safe_cell

Format = Literal["parquet", "csv"]
Path = tuple[str, ...]

_STATES_AT_ONCE = 2048
_CELL_BYTES = 40
# HUGEINT is DuckDB's name for whole numbers of both signs.
_TYPES = {"BOOLEAN": pa.bool_(), "DOUBLE": pa.float64()} | dict.fromkeys(("BIGINT", "UBIGINT", "HUGEINT"), pa.int64())
_BEFORE_FIELDS = {"unit": pa.string(), "time": pa.timestamp("us", "UTC")}
_AFTER_FIELDS = {
    "action": pa.string(),
    "probability": pa.float64(),
    "arm": pa.string(),
    "policy_version": pa.int64(),
    "rule": pa.int64(),
    "reward": pa.float64(),
    "cost": pa.float64(),
    "done": pa.bool_(),
    "decision_id": pa.string(),
    "void": pa.bool_(),
    "conflict": pa.bool_(),
    "learnable": pa.bool_(),
}


class Export:
    """`reward` is the sum of a decision's outcomes less its `cost`, and is empty where a void makes it unknown.

    The reader must be in a transaction, so that the columns fit every row.
    """

    def __init__(self, reader: Reader, explainer: Explainer, reckoning: Reckoning, since: float, until: float) -> None:
        self._reader = reader
        self._explainer = explainer
        self._reckoning = reckoning
        self._stretch = {"after": math.nextafter(since, -math.inf), "until": math.nextafter(until, -math.inf)}
        fields, taken = self._field_types(), {*_BEFORE_FIELDS, *_AFTER_FIELDS}
        self._fields = {_free(".".join(path) or "state", "state", taken): path for path in sorted(fields)}
        self._metrics = {_free(name, "metrics", taken): name for name in sorted(overview(reader).metrics)}
        field_types = {title: fields[path] for title, path in self._fields.items()}
        metric_types = dict.fromkeys(self._metrics, pa.float64())
        self._schema = pa.schema(_BEFORE_FIELDS | field_types | _AFTER_FIELDS | metric_types)

    def encoded(self, format: Format, progress: Callable[[float], None]) -> Iterator[bytes]:
        return (_as_csv if format == "csv" else _as_parquet)(self._columns(progress), self._schema)

    def _field_types(self) -> dict[Path, pa.DataType]:
        """A field of mixed types, or a vector, is text. Past MAX_FIELDS, one further column holds each whole state."""
        found: dict[Path, pa.DataType | None] = {}
        query = "SELECT json_structure(state) AS shape FROM steps WHERE time > $after AND time <= $until"
        self._rows, are_more = 0, False
        for batch in self._reader.batches(query, _STATES_AT_ONCE, **self._stretch):
            self._rows += len(batch)
            for shape in batch["shape"].unique().to_pylist():
                for path, kind in _leaves(msgspec.json.decode(shape)):
                    if path in found or len(found) < MAX_FIELDS:
                        found[path] = _wider(found.get(path), kind)
                    else:
                        are_more = True
        outer = {path[:depth] for path in found for depth in range(len(path))}
        mixed = {path for path in outer if found.get(path) is not None}
        types = {path: kind or pa.string() for path, kind in found.items() if path not in outer}
        types = {path: kind for path, kind in types.items() if mixed.isdisjoint(path[:k] for k in range(len(path)))}
        return types | dict.fromkeys([*mixed, *[()] * are_more], pa.string())

    def _columns(self, progress: Callable[[float], None]) -> Iterator[dict[str, list[Any]]]:
        reader, void = self._reader, f"(in_void(time) OR {steps.unknown_reward(self._reader)})"
        own = f"""unit, period, nullif(action, '') AS action, probability, arm, policy_version, cost, done, decision_id,
            CASE WHEN NOT {void} THEN reward - cost END AS reward, {void} AS void, conflict,
            {self._reckoning.learnable(reader)} AS learnable"""
        # A metric's name is letters, digits and underscores.
        paid = [f"fsum(metrics['{name}']) AS metric{k}" for k, name in enumerate(self._metrics.values())]
        row_bytes, done = _CELL_BYTES * len(self._schema), 0
        after, until, sums = self._stretch["after"], self._stretch["until"], ", ".join(paid) or "count(*)"
        for piece in steps.in_order(reader, after, until, "NOT superseded", own, sums, row_bytes, with_next=False):
            unread = "id, next_id, next_time, next_arm, next_arrived, step, place, piece, draw"
            past = "CASE WHEN contains(draw, '\"past\"') THEN draw -> 'past' END AS past"
            rows = reader.table(f"SELECT * EXCLUDE ({unread}), {past} FROM {piece}")
            progress((done := done + len(rows)) / self._rows)
            yield self._completed(rows.to_pydict())

    def _completed(self, columns: dict[str, list[Any]]) -> dict[str, list[Any]]:
        states = msgspec.json.decode(f"[{','.join(columns['state'])}]")
        pasts = (past and msgspec.json.decode(past) for past in columns["past"])
        rules = map(self._explainer.rule, columns["policy_version"], states, columns["period"], pasts)
        columns["rule"] = [rule and rule.rule for rule in rules]
        metrics = {title: [x or 0.0 for x in columns[f"metric{k}"]] for k, title in enumerate(self._metrics)}
        for title, path in self._fields.items():
            kind = self._schema.field(title).type
            columns[title] = _cells(states, path, kind)
        return {name: (columns | metrics)[name] for name in self._schema.names}


def _leaves(structure: Any, path: Path = ()) -> Iterator[tuple[Path, pa.DataType | None]]:
    """With None for a missing value."""
    if isinstance(structure, dict):
        for name, inner in structure.items():
            yield from _leaves(inner, (*path, name))
    else:
        yield path, None if structure == "NULL" else _TYPES.get(str(structure), pa.string())


def _wider(one: pa.DataType | None, other: pa.DataType | None) -> pa.DataType | None:
    if one is None or other is None or one == other:
        return one or other
    return pa.float64() if {one, other} == {pa.int64(), pa.float64()} else pa.string()


def _free(name: str, prefix: str, taken: set[str]) -> str:
    while name.lower() in taken:
        name = f"{prefix}.{name}"
    taken.add(name.lower())
    return name


def _cells(values: list[Any], path: Path, kind: pa.DataType) -> list[Any]:
    for name in path:
        values = [value.get(name) if type(value) is dict else None for value in values]
    if kind == pa.string():
        return [
            value if value is None or type(value) is str else msgspec.json.encode(value).decode() for value in values
        ]
    if kind == pa.int64():
        return [value if type(value) is int and abs(value) < 2**63 else None for value in values]
    return [value if type(value) is not int else float(value) for value in values] if kind == pa.float64() else values


class _Drained(io.RawIOBase):
    """A file whose contents are handed on as they are written."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._pieces.append(bytes(data))
        return len(data)

    def drain(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)


def _as_parquet(batches: Iterator[dict[str, list[Any]]], schema: pa.Schema) -> Iterator[bytes]:
    sink = _Drained()
    with parquet.ParquetWriter(sink, schema, compression="zstd") as writer:
        for columns in batches:
            columns["time"] = [round(seconds * 1e6) for seconds in columns["time"]]
            writer.write_table(pa.table(columns, schema))
            yield sink.drain()
    yield sink.drain()


def _as_csv(batches: Iterator[dict[str, list[Any]]], schema: pa.Schema) -> Iterator[bytes]:
    yield _lines([schema.names])
    for columns in batches:
        columns["time"] = list(map(iso_time, columns["time"]))
        yield _lines(zip(*columns.values(), strict=True))


def _lines(rows: Any) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(map(safe_cell, row) for row in rows)
    return text.getvalue().encode()
