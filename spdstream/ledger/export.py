"""The ledger as one table with a row for each decision, streamed as Parquet or CSV."""

import csv
import io
from collections.abc import Callable, Iterator
from typing import Any, Literal

import msgspec
import pyarrow as pa
import pyarrow.parquet as parquet

from spdstream.ledger.engine import Keys
from spdstream.ledger.explaining import Explainer, iso_time
from spdstream.ledger.joining import steps
from spdstream.ledger.reader import Reader
from spdstream.policy.render.spreadsheet import safe_cell

Format = Literal["parquet", "csv"]
Path = tuple[str, ...]

_BATCH_ROWS = 20_000
_TYPES = {"BOOLEAN": pa.bool_(), "BIGINT": pa.int64(), "UBIGINT": pa.int64(), "DOUBLE": pa.float64()}
_TYPES["HUGEINT"] = pa.int64()  # whole numbers of both signs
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
}
_IN_STRETCH = "time >= $since AND time < $until"


class Export:
    """`reward` is the sum of a decision's outcomes less its `cost`, and is empty where a void makes it unknown."""

    def __init__(self, reader: Reader, explainer: Explainer, since: float, until: float) -> None:
        self._reader, self._explainer, self._stretch = reader, explainer, {"since": since, "until": until}
        query = f"SELECT count(*), json_group_structure(state::JSON) FROM records WHERE decides AND {_IN_STRETCH}"
        self.rows, structure = reader.rows(query, **self._stretch)[0]
        fields = dict(_leaves(msgspec.json.decode(structure))) if self.rows else {}
        query = "SELECT DISTINCT unnest(json_keys(metrics)) FROM records WHERE metrics IS NOT NULL ORDER BY 1"
        metrics = [name for (name,) in reader.rows(query)]

        taken = {*_BEFORE_FIELDS, *_AFTER_FIELDS}
        self._fields = {_free(".".join(path) or "state", "state", taken): path for path in sorted(fields)}
        self._metrics = {_free(name, "metrics", taken): name for name in metrics}
        field_types = {title: fields[path] for title, path in self._fields.items()}
        metric_types = dict.fromkeys(self._metrics, pa.float64())
        self._schema = pa.schema(_BEFORE_FIELDS | field_types | _AFTER_FIELDS | metric_types)

    def encoded(self, format: Format, progress: Callable[[float], None]) -> Iterator[bytes]:
        return (_as_csv if format == "csv" else _as_parquet)(self._columns(progress), self._schema)

    def _columns(self, progress: Callable[[float], None]) -> Iterator[dict[str, list[Any]]]:
        own = ("unit", "state", "period", "probability", "arm", "policy_version", "decision_id")
        metrics = "list(metrics ORDER BY metrics) FILTER (metrics IS NOT NULL) AS metrics," if self._metrics else ""
        query = f"""
            {steps(own, metrics)}
            SELECT * REPLACE (CASE WHEN NOT void THEN reward - cost END AS reward)
            FROM (SELECT *, in_void(time) OR reward_unknown AS void FROM steps WHERE {_IN_STRETCH})
            ORDER BY time, unit, unit_key, step"""
        done = 0
        for batch in self._reader.batches(query, _BATCH_ROWS, **self._stretch, **Keys()._asdict()):
            progress((done := done + len(batch)) / self.rows)
            yield self._completed(batch.to_pydict())

    def _completed(self, columns: dict[str, list[Any]]) -> dict[str, list[Any]]:
        states = msgspec.json.decode(f"[{','.join(columns['state'])}]")
        rules = map(self._explainer.rule, columns["policy_version"], states, columns["period"])
        columns["rule"] = [rule and rule.rule for rule in rules]
        metrics = [list(map(msgspec.json.decode, texts or ())) for texts in columns.get("metrics", ())]
        for title, path in self._fields.items():
            kind = self._schema.field(title).type
            columns[title] = [_cell(state, path, kind) for state in states]
        for title, name in self._metrics.items():
            columns[title] = [float(sum(one.get(name, 0) for one in outcomes)) for outcomes in metrics]
        return {name: columns[name] for name in self._schema.names}


def _leaves(structure: Any, path: Path = ()) -> Iterator[tuple[Path, pa.DataType]]:
    """A field of mixed types, or a vector, becomes text."""
    if isinstance(structure, dict) and structure:
        for name, inner in structure.items():
            yield from _leaves(inner, (*path, name))
    else:
        yield path, _TYPES.get(str(structure), pa.string())


def _free(name: str, prefix: str, taken: set[str]) -> str:
    while name.lower() in taken:
        name = f"{prefix}.{name}"
    taken.add(name.lower())
    return name


def _cell(value: Any, path: Path, kind: pa.DataType) -> Any:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    if value is None or isinstance(value, str):
        return value
    if kind == pa.string():
        return msgspec.json.encode(value).decode()
    if kind == pa.int64():
        return value if abs(value) < 2**63 else None
    return float(value) if kind == pa.float64() else value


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
