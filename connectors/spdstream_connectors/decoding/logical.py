"""Values that a schema gives a meaning beyond their type: decimals, dates and times.

The names are those of Avro's logical types, of Kafka Connect and of Debezium.
"""

import base64
import datetime
import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spdstream.data.limits import quoted

Reader = Callable[[Any], Any]

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DEEPEST = 16


@dataclass(frozen=True, repr=False)
class Unreadable:
    """Stands for a value that its schema cannot explain. It refuses its record only if its field is used."""

    about: str

    def __repr__(self) -> str:
        return self.about


@dataclass(frozen=True)
class Logical:
    """A reader that never raises. A moment has `per_second` ticks in each second since 1970."""

    kind: str
    read: Reader
    per_second: int | None = None

    def __call__(self, value: Any) -> Any:
        try:
            return None if value is None else self.read(value)
        except (ArithmeticError, ValueError, TypeError, LookupError, AttributeError):
            return Unreadable(f"no {self.kind}: {quoted(value)}")


@dataclass(frozen=True)
class Struct:
    """Reads those of an object's fields that need it."""

    fields: dict[str, Reader]

    def __call__(self, value: Any) -> Any:
        if type(value) is not dict:
            return value
        return {name: self.fields[name](item) if name in self.fields else item for name, item in value.items()}


def decimal(value: Any, scale: Any) -> int | float:
    """From the two's complement of the number without its point, as bytes or in base64.

    >>> decimal("A+c=", 2), decimal(b"\\xfe\\xd4", "2")
    (9.99, -3)
    """
    if type(value) in (int, float):  # Connect's decimal.format=NUMERIC
        return value
    data, scale = base64.b64decode(value, validate=True) if isinstance(value, str) else value, int(scale)
    if not 0 < len(data) <= 128 or abs(scale) > 300:
        raise ValueError
    digits, unit = int.from_bytes(data, signed=True) * 10 ** max(-scale, 0), 10 ** max(scale, 0)
    return digits / unit if digits % unit else digits // unit


def shortest(number: float) -> float:
    """The number that a 32-bit float was meant to be: 9.99, not 9.989999771118164."""
    return float(str(np.float32(number))) if math.isfinite(number) and number % 1 else number


def moment(ticks: Any, per_second: int) -> datetime.datetime:
    return _EPOCH + datetime.timedelta(microseconds=ticks * 1_000_000 // per_second)


def _named_readers() -> dict[str, Logical]:
    date = Logical("date", lambda days: (_EPOCH + datetime.timedelta(days)).date())
    readers = dict.fromkeys(("date", f"{_CONNECT}Date", f"{_DEBEZIUM}time.Date"), date)
    readers["uuid"] = Logical("UUID", lambda text: text if isinstance(text, bytes) else uuid.UUID(text))
    readers[f"{_DEBEZIUM}data.VariableScaleDecimal"] = Logical("decimal", lambda v: decimal(v["value"], v["scale"]))
    for unit, prefix, per_second in (("millis", "", 10**3), ("micros", "Micro", 10**6), ("nanos", "Nano", 10**9)):
        read = partial(moment, per_second=per_second)
        instant = Logical("time", read, per_second)
        local = Logical("time", lambda ticks, read=read: read(ticks).replace(tzinfo=None), per_second)  # type: ignore[misc]
        of_day = Logical("time of day", lambda ticks, read=read: read(ticks).time())  # type: ignore[misc]
        readers |= {f"timestamp-{unit}": instant, f"local-timestamp-{unit}": local, f"time-{unit}": of_day}
        readers |= {f"{_DEBEZIUM}time.{prefix}Timestamp": instant, f"{_DEBEZIUM}time.{prefix}Time": of_day}
    return readers | {f"{_CONNECT}Timestamp": readers["timestamp-millis"], f"{_CONNECT}Time": readers["time-millis"]}


_READERS = _named_readers()


def reader_named(name: Any, scale: Any = None) -> Logical | None:
    if name in ("decimal", f"{_CONNECT}Decimal"):
        return Logical("decimal", partial(decimal, scale=scale))
    return _READERS.get(name) if isinstance(name, str) else None


def connect_reader(schema: Any, depth: int = _DEEPEST) -> Reader | None:
    """For the payload beside a schema of Connect's JSON converter. None if it can be taken as it is."""
    if type(schema) is not dict or not depth:
        return None
    parameters, fields = schema.get("parameters"), schema.get("fields")
    if named := reader_named(schema.get("name"), parameters.get("scale") if type(parameters) is dict else None):
        return named
    if item := connect_reader(schema.get("items"), depth - 1):
        return lambda values: list(map(item, values)) if type(values) is list else values
    readers = {
        str(field.get("field")): reader
        for field in (fields if type(fields) is list else ())
        if (reader := connect_reader(field, depth - 1))
    }
    return Struct(readers) if readers else None


def reader_at(reader: Reader | None, path: tuple[str, ...]) -> Reader | None:
    for name in path:
        reader = reader.fields.get(name) if isinstance(reader, Struct) else None
    return reader
