"""Arrow's values as Python's, which has no nanoseconds and no year past 9999.

Arrow's own conversion raises on those unless pandas is installed, and needs a database of time zones.
"""

import datetime
from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa

from spdstream_connectors.decoding.logical import moment

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SECONDS_A_DAY = 86_400


def python_values(array: pa.Array) -> list[Any]:
    """Times have whole microseconds. Those with a zone are in UTC."""
    kind = array.type
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        ticks = array.view(pa.int32() if kind.bit_width == 32 else pa.int64())
        return list(map(partial(_temporal, _tick_reader(kind)), ticks.to_pylist()))
    if not _holds_times(kind):
        return array.to_pylist()
    if pa.types.is_dictionary(kind):
        return python_values(array.dictionary_decode())
    if pa.types.is_struct(kind):
        rows = zip(*map(python_values, array.flatten()), strict=True)
        values: list[Any] = [dict(zip([field.name for field in kind], row, strict=True)) for row in rows]
    elif pa.types.is_map(kind):
        pairs = python_values(array.cast(pa.list_(kind.field(0).type)))
        values = [row and [tuple(pair.values()) for pair in row] for row in pairs]
    else:
        items = iter(python_values(array.flatten()))
        values = [[next(items) for _ in range(size or 0)] for size in array.value_lengths().to_pylist()]
    return [value if valid else None for value, valid in zip(values, array.is_valid().to_pylist(), strict=True)]


def written_values(array: pa.Array) -> list[Any]:
    """For writing out again, with no digit lost."""
    if pa.types.is_timestamp(array.type) and array.type.unit == "ns":
        pairs = zip(python_values(array), array.view(pa.int64()).to_pylist(), strict=True)
        return [_with_nanoseconds(at, ticks % 1000) if at and ticks % 1000 else at for at, ticks in pairs]
    return python_values(array)


def _with_nanoseconds(at: datetime.datetime, nanoseconds: int) -> str:
    text = at.isoformat(" ", "microseconds")
    return f"{text[:26]}{nanoseconds:03}{text[26:]}"


def _holds_times(kind: pa.DataType) -> bool:
    inner = [kind.value_type] if pa.types.is_dictionary(kind) else [kind.field(k).type for k in range(kind.num_fields)]
    return (pa.types.is_temporal(kind) and not pa.types.is_interval(kind)) or any(map(_holds_times, inner))


def _tick_reader(kind: pa.DataType) -> Callable[[int], Any]:
    if pa.types.is_date32(kind):
        return lambda days: moment(days * _SECONDS_A_DAY, 1).date()
    if pa.types.is_date64(kind):
        return lambda ticks: moment(ticks, _PER_SECOND["ms"]).date()
    per_second = _PER_SECOND[kind.unit]
    if pa.types.is_duration(kind):
        return lambda ticks: moment(ticks, per_second) - moment(0, 1)
    if pa.types.is_time(kind):
        return lambda ticks: moment(ticks, per_second).time()
    return lambda ticks: moment(ticks, per_second).replace(tzinfo=kind.tz and datetime.UTC)


def _temporal(read: Callable[[int], Any], ticks: int | None) -> Any:
    if ticks is None:
        return None
    try:
        return read(ticks)
    except OverflowError:  # as PostgreSQL and DuckDB mark an open end
        return "infinity" if ticks > 0 else "-infinity"
