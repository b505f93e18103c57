"""Protobuf records under one schema. After the schema's id, each says which of the schema's messages it is."""

import datetime
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor import FieldDescriptor as Field

from spdstream.data.limits import Reason, Refused
from spdstream.policy.encoding import FieldPath
from spdstream.service.protocols import Values
from spdstream_connectors.decoding import binary_scanner as binary
from spdstream_connectors.decoding.formats import Matched, Matcher, Wanted, scanned
from spdstream_connectors.decoding.logical import Logical, decimal, moment, shortest
from spdstream_connectors.decoding.proto_files import descriptors

_DEEPEST = 8
# By Protobuf's type: its wire type, how the scanner reads it, its size or bound, and its kind of column.
_SCALARS = {
    Field.TYPE_DOUBLE: (1, binary.FIXED, 8, "float64"),
    Field.TYPE_FIXED64: (1, binary.FIXED, 8, "uint64"),
    Field.TYPE_SFIXED64: (1, binary.FIXED, 8, "int64"),
    Field.TYPE_FLOAT: (5, binary.FIXED, 4, "float32"),
    Field.TYPE_FIXED32: (5, binary.FIXED, 4, "uint32"),
    Field.TYPE_SFIXED32: (5, binary.FIXED, 4, "int32"),
    Field.TYPE_INT64: (0, binary.VARINT, 0, "int64"),
    Field.TYPE_UINT64: (0, binary.VARINT, 0, "uint64"),
    Field.TYPE_SINT64: (0, binary.VARINT, 0, "zigzag"),
    Field.TYPE_INT32: (0, binary.VARINT, 0, "int32"),
    Field.TYPE_UINT32: (0, binary.VARINT, 0, "uint32"),
    Field.TYPE_SINT32: (0, binary.VARINT, 2**32, "zigzag"),
    Field.TYPE_ENUM: (0, binary.VARINT, 0, "int32"),
    Field.TYPE_BOOL: (0, binary.VARINT, 0, "bool"),
    Field.TYPE_STRING: (2, binary.TEXT, 0, "text"),
    Field.TYPE_BYTES: (2, binary.BYTES, 0, "bytes"),
}
_WRAPPED = ("Double", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_WELL_KNOWN: dict[str, Callable[[Any], Any]] = {
    "google.protobuf.Timestamp": Logical("time", lambda at: moment(at.seconds * 10**9 + at.nanos, 10**9)),
    "google.protobuf.FloatValue": lambda wrapper: shortest(wrapper.value),
    "google.protobuf.Struct": Logical("JSON", json_format.MessageToDict),
    "google.type.Date": Logical("date", lambda day: datetime.date(day.year, day.month, day.day)),
    "google.type.Decimal": Logical("decimal", lambda number: float(number.value)),
    "google.type.Money": lambda money: (money.units * 10**9 + money.nanos) / 10**9,
    "confluent.type.Decimal": Logical("decimal", lambda number: decimal(number.value or b"\0", number.scale)),
    **{f"google.protobuf.{name}Value": lambda wrapper: wrapper.value for name in _WRAPPED},
}


class Protobuf:
    """`files` are texts, or descriptors in base64, by the name that imports them. The last is the records' own."""

    def __init__(self, framing: int, files: dict[str, str]) -> None:
        self._framing, self._pool = framing, descriptor_pool.DescriptorPool()
        for self._file in descriptors(files):
            self._pool.Add(self._file)
        self._pool.FindFileByName(self._file.name)

    def parse(self, value: bytes) -> Any:
        try:
            return _record(self._message(value)[0])
        except Exception as error:  # the library's own kinds, or an index that the schema lacks
            raise Refused(f"not valid Protobuf for its schema ({type(error).__name__})", Reason.MALFORMED) from None

    def matcher(self, sample: bytes, wanted: Wanted) -> Matcher | None:
        message, start = self._message(sample)
        table = _Table(wanted.paths)
        table.add(0, message, ())
        if wanted.fixed or len(table.read) < len(wanted.paths):
            return None
        fields = binary.MessageTable(
            np.frombuffer(sample[:start] + bytes(8), np.uint8),
            np.array(list(map(tuple, table.rows)), binary.FIELD),
            sum(row[1] == binary.MESSAGE for row in table.rows[1:]),
            np.empty(len(table.rows), np.int64),
            np.empty((_DEEPEST + 1, 2), np.int64),
        )
        return partial(_match, fields, [table.read[path] for path in wanted.paths])

    def _message(self, value: bytes) -> tuple[Any, int]:
        """And where its bytes start. The indexes are a count and that many numbers; a count of 0 means the first."""
        count, place = _zigzag(value, self._framing)
        names, choices = [self._file.package], self._file.message_type
        for _ in range(count or 1):
            index, place = _zigzag(value, place) if count else (0, place)
            names, choices = [*names, choices[index].name], choices[index].nested_type
        descriptor = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        return message_factory.GetMessageClass(descriptor).FromString(value[place:]), place


def _zigzag(value: bytes, place: int) -> tuple[int, int]:
    number = 0
    for size, byte in enumerate(value[place : place + 5]):
        number |= (byte & 0x7F) << 7 * size
        if byte < 0x80 and not number & 1:
            return number >> 1, place + size + 1
    raise ValueError


def _record(message: Any) -> Any:
    if known := _WELL_KNOWN.get(message.DESCRIPTOR.full_name):
        return known(message)
    record: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if not field.is_repeated:
            record[field.name] = None if _is_null(message, field) else _value(field, value)
        elif hasattr(value, "items"):
            entry = field.message_type.fields_by_name["value"]
            record[field.name] = {str(key): _value(entry, value[key]) for key in sorted(value)}
        else:
            record[field.name] = [_value(field, item) for item in value]
    return record


def _is_null(message: Any, field: Any) -> bool:
    return field.has_presence and not field.has_default_value and not message.HasField(field.name)


def _value(field: Any, value: Any) -> Any:
    if field.message_type:
        return _record(value)
    if field.enum_type:
        return _symbol(field.enum_type, value)
    return shortest(value) if field.type == Field.TYPE_FLOAT else value


def _symbol(enum: Any, number: float | None) -> Any:
    known = None if number is None else enum.values_by_number.get(int(number))
    return known.name if known else number


class _Table:
    """The scalars of a sample, and of the messages that it holds. Lists, and closed enums, have no compiled path."""

    def __init__(self, paths: list[FieldPath]) -> None:
        self._columns = {path: place for place, path in enumerate(paths)}
        self.rows = [[0, binary.MESSAGE, 0, -1, 0, 0, 0]]
        self.read: dict[FieldPath, Any] = {}

    def add(self, row: int, message: Any, path: FieldPath) -> None:
        first, inner = len(self.rows), []
        marks: dict[str, int] = {}
        for field in message.DESCRIPTOR.fields:
            if field.is_repeated or field.has_default_value or (field.enum_type and field.enum_type.is_closed):
                continue
            own, mark = (*path, field.name), marks.setdefault((field.containing_oneof or field).name, len(self.rows))
            if field.type in _SCALARS:
                wire, kind, size, _ = _SCALARS[field.type]
                self.rows.append([field.number << 3 | wire, kind, size, self._columns.get(own, -1), mark, 0, 0])
                self.read |= {own: field} if own in self._columns else {}
            elif field.type == Field.TYPE_MESSAGE and message.HasField(field.name) and len(path) < _DEEPEST:
                inner.append((len(self.rows), getattr(message, field.name), own))
                self.rows.append([field.number << 3 | 2, binary.MESSAGE, 0, -1, mark, 0, 0])
        self.rows[row][-2:] = first, len(self.rows)
        for arguments in inner:
            self.add(*arguments)


def _match(table: binary.MessageTable, fields: list[Any], values: Values, pending: np.ndarray) -> Matched:
    found = scanned(binary.scan_protobuf, table, len(fields), values, pending)
    columns = [
        # Without presence, a field that is left out is 0 or empty.
        binary.binary_column(
            _SCALARS[field.type][3],
            values.buffer,
            starts,
            stops if field.has_presence else np.maximum(starts, stops),
            bits,
        )
        for field, starts, stops, bits in zip(fields, *found[1:4], strict=True)
    ]
    return Matched(columns, [field.enum_type and partial(_symbol, field.enum_type) for field in fields], found.records)
