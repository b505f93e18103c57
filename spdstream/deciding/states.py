"""A state as its record will hold it, so that a decision rests on what the learner will read."""

import dataclasses
import logging
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import msgspec

from spdstream.data.limits import Refused, quoted
from spdstream.deciding.records import encode_record

log = logging.getLogger(__name__)

_UNWRITABLE = (ValueError, TypeError, OverflowError, RecursionError, msgspec.MsgspecError)
_DEEPEST = 100
_MOST_WARNINGS = 100
_warned: set[str] = set()
_decode = msgspec.json.Decoder().decode


def as_recorded(state: Any) -> tuple[Any, msgspec.Raw]:
    """The state in JSON's types, and its JSON. A field that JSON cannot hold is a missing value."""
    try:
        text = encode_record(state)
        return _decode(text), msgspec.Raw(text)
    except _UNWRITABLE:
        if _parts(state) is None:
            raise Refused(f"state cannot be recorded; got {quoted(state)}") from None
    text = encode_record(_mended(state, "state", ()))
    return _decode(text), msgspec.Raw(text)


def _mended(value: Any, path: str, outer: tuple[int, ...]) -> Any:
    with suppress(*_UNWRITABLE):
        return _decode(encode_record(value))
    if isinstance(value, Decimal) and not value.is_finite():
        return None
    parts = None if id(value) in outer or len(outer) > _DEEPEST else _parts(value)
    outer = (*outer, id(value))
    if isinstance(parts, Mapping):
        names = {key: str(key).encode(errors="replace").decode() for key in parts}
        return {name: _mended(parts[key], f"{path}.{name}", outer) for key, name in names.items()}
    if parts is not None:
        return [_mended(part, path, outer) for part in parts]
    if path not in _warned and len(_warned) < _MOST_WARNINGS:
        _warned.add(path)
        log.warning("%s cannot be recorded (%s), so it counts as missing", quoted(path), type(value).__name__)
    return None


def _parts(value: Any) -> Mapping[Any, Any] | list[Any] | None:
    """What a record or a list holds, or None for any other value."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, type):
        return None
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    if isinstance(value, msgspec.Struct):
        return {field.encode_name: getattr(value, field.name) for field in msgspec.structs.fields(value)}
    if hasattr(value, "__attrs_attrs__"):
        return {field.name: getattr(value, field.name, None) for field in value.__attrs_attrs__}
    for method in ("to_dict", "tolist"):
        with suppress(AttributeError, *_UNWRITABLE):
            if isinstance(parts := getattr(value, method)(), Mapping | list):
                return parts
    return None
