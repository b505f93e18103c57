"""Avro records under one writer's schema."""

import io
import json
from functools import partial
from typing import Any

import fastavro
import numpy as np

from spdstream.data.limits import Reason, Refused
from spdstream.policy.encoding import FieldPath
from spdstream.service.protocols import Values
from spdstream_connectors.decoding import binary_scanner as binary
from spdstream_connectors.decoding.formats import Matched, Matcher, Wanted, pattern_of, scanned
from spdstream_connectors.decoding.logical import Reader, reader_named, shortest
from spdstream_connectors.decoding.scanner import Pattern

_OURS = "spdstream"  # a logical type of our own, as fastavro's raise on odd values even in fields that are not used
_DEEPEST = 8
# By Avro's type: how it lies on the wire, its size or bound there, and its kind of column.
_SCALARS = {
    "boolean": (binary.FIXED, 1, "bool"),
    "int": (binary.VARINT, 0, "zigzag"),
    "long": (binary.VARINT, 0, "zigzag"),
    "enum": (binary.VARINT, 0, "zigzag"),
    "float": (binary.FIXED, 4, "float32"),
    "double": (binary.FIXED, 8, "float64"),
    "string": (binary.TEXT, 0, "text"),
    "bytes": (binary.BYTES, 0, "bytes"),
    "fixed": (binary.FIXED, 0, "bytes"),
}


def _reader(schema: dict[str, Any]) -> Reader | None:
    return reader_named(schema.get(_OURS), schema.get("scale", 0))


def _read_logical(value: Any, schema: Any, reader_schema: Any) -> Any:
    if schema["type"] == "float":
        return shortest(value)
    return reader(value) if (reader := _reader(schema)) else value


fastavro.read.LOGICAL_READERS.update({f"{kind}-{_OURS}": _read_logical for kind in (*_SCALARS, "record")})


def _marked(schema: Any) -> Any:
    """The schema with our logical type on every value that needs reading.

    Defaults and aliases go. Only a reader's schema uses them, and Java writes under ones that fastavro refuses.
    """
    if type(schema) is list:
        return list(map(_marked, schema))
    schema = {"type": "float"} if schema == "float" else schema
    if type(schema) is not dict:
        return schema
    if type(schema["type"]) is not str:
        return _marked(schema["type"])
    marked = {key: value for key, value in schema.items() if key not in ("default", "aliases")}
    marked |= {key: _marked(schema[key]) for key in ("items", "values") if key in schema}
    if "fields" in schema:
        marked["fields"] = [{"name": field["name"], "type": _marked(field["type"])} for field in schema["fields"]]
    name = marked.pop("logicalType", None) or schema.get("connect.name")
    if name and not schema.get("logicalType"):
        marked["scale"] = schema.get("connect.parameters", {}).get("scale")
    if not name and schema["type"] == "record":
        name = ".".join(filter(None, (schema.get("namespace"), schema["name"])))
    return marked | {"logicalType": _OURS, _OURS: name} if reader_named(name) or schema["type"] == "float" else marked


class Avro:
    """`schemas` ends with the records' own, after those that it refers to. Raises if they are not valid."""

    def __init__(self, framing: int, schemas: list[str]) -> None:
        self._framing = framing
        self._named: dict[str, Any] = {}
        for text in schemas:
            self._schema = fastavro.parse_schema(_marked(json.loads(text)), self._named)

    def parse(self, value: bytes) -> Any:
        stream = io.BytesIO(value[self._framing :])
        try:
            document = fastavro.schemaless_reader(stream, self._schema, None)
        except Exception as error:  # fastavro raises many kinds
            raise Refused(f"not valid Avro for its schema ({type(error).__name__})", Reason.MALFORMED) from None
        if stream.read(1):
            raise Refused("not valid Avro for its schema: bytes are left over", Reason.MALFORMED)
        return document

    def matcher(self, sample: bytes, wanted: Wanted) -> Matcher | None:
        finder = _HoleFinder(sample, self._framing, self._named, wanted.fixed)
        try:
            finder.value(self._schema, ())
        except ValueError:
            return None
        pattern = pattern_of(sample, finder.holes, wanted)
        return pattern and partial(_match, pattern, [finder.schemas[path] for path in wanted.paths])


class _HoleFinder:
    """Walks a valid record. A union of null and a scalar is a hole; any other keeps the sample's branch."""

    def __init__(self, sample: bytes, place: int, named: dict[str, Any], fixed: frozenset[FieldPath]) -> None:
        self._sample, self._place, self._named, self._fixed = sample, place, named, fixed
        self.holes: dict[FieldPath, tuple[int, ...]] = {}
        self.schemas: dict[FieldPath, dict[str, Any]] = {}

    def value(self, schema: Any, path: FieldPath) -> None:
        start, branches = self._place, (binary.NO_BRANCH, binary.NO_BRANCH)
        if len(path) > _DEEPEST or (type(schema) is list and len(schema) > 63):
            raise ValueError
        choices = list(map(self._resolved, schema if type(schema) is list else [schema]))
        taken = hole = choices[self._number() if type(schema) is list else 0]
        if type(schema) is list:
            kinds = [choice["type"] for choice in choices]
            if taken["type"] == "null":
                hole = next((choice for choice in choices if choice["type"] != "null"), taken)
            branches = (2 * kinds.index("null") if "null" in kinds else binary.NO_BRANCH, 2 * choices.index(hole))
        self._pass_over(taken, path)
        if hole["type"] in _SCALARS and not any(path[:depth] in self._fixed for depth in range(len(path) + 1)):
            wire, size, _ = _SCALARS[hole["type"]]
            size = {"enum": len(hole.get("symbols", ())), "fixed": hole.get("size", 0)}.get(hole["type"], size)
            self.holes[path], self.schemas[path] = (start, self._place, wire, size, *branches), hole

    def _pass_over(self, schema: dict[str, Any], path: FieldPath) -> None:
        kind = schema["type"]
        if kind == "record":
            for field in schema["fields"]:
                self.value(field["type"], (*path, field["name"]))
        elif kind in ("array", "map"):
            if self._number():  # only empty ones have a template
                raise ValueError
        elif kind != "null":
            wire, size, _ = _SCALARS[kind]
            size = schema["size"] if kind == "fixed" else size if wire == binary.FIXED else self._number()
            self._place += 0 if wire == binary.VARINT else size

    def _resolved(self, schema: Any) -> dict[str, Any]:
        found = self._named.get(schema, {"type": schema}) if isinstance(schema, str) else schema
        if not isinstance(found["type"], str) or found["type"] not in (*_SCALARS, "record", "array", "map", "null"):
            raise ValueError
        return found

    def _number(self) -> int:
        value = shift = 0
        while True:
            byte, self._place = self._sample[self._place], self._place + 1
            value, shift = value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                return (value >> 1) ^ -(value & 1)


def _match(pattern: Pattern, schemas: list[dict[str, Any]], values: Values, pending: np.ndarray) -> Matched:
    found = scanned(binary.scan_avro, pattern, len(schemas), values, pending)
    columns = [
        binary.binary_column(_SCALARS[schema["type"]][2], values.buffer, *cells)
        for schema, *cells in zip(schemas, *found[1:4], strict=True)
    ]
    readers = [partial(_symbol, own["symbols"]) if own["type"] == "enum" else _reader(own) for own in schemas]
    return Matched(columns, readers, found.records)


def _symbol(symbols: list[str], number: float | None) -> str | None:
    return None if number is None else symbols[int(number)]
