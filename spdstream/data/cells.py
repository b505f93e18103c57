"""What one raw field holds: a number, a text, or nothing. Learning and serving read a value alike."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from spdstream.data.limits import Reason, Refused, quoted
from spdstream.data.numpy_types import is_numpy
from spdstream.data.transition import plain_name

LARGEST_NUMBER = 1e100
MAX_FIELDS = 1000
Cell = float | str | None

_DEEPEST = 8
_SPELT_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_SPELT_FLAGS = {"true": 1.0, "false": 0.0}
_NUMBERS: Any = (float, int, Decimal)
_NESTED: Any = (Mapping, list, tuple)


def to_cell(value: Any, field: str) -> Cell:
    """Flags are 0 and 1. NaN and an empty text are missing values.

    >>> to_cell(True, "vip"), to_cell(" north ", "region"), to_cell(float("nan"), "age")
    (1.0, 'north', None)
    """
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip()) or None
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, _NUMBERS) or is_numpy(value, "number", "bool_"):
        if value != value:
            return None
        if -LARGEST_NUMBER <= (value if isinstance(value, int | Decimal) else float(value)) <= LARGEST_NUMBER:
            return float(value)
        raise Refused(f"the field {quoted(field)} must be a number within ±{LARGEST_NUMBER:g}; got {quoted(value)}")
    if hasattr(value, "isoformat") or type(value).__name__ == "UUID":
        return str(value)
    raise Refused(f"the field {quoted(field)} must be a number, a text or a flag; got {quoted(value)}")


def as_number(cell: Cell) -> float:
    """The cell as a rule on a quantity reads it: NaN unless it is a number or spells one."""
    if isinstance(cell, str):
        return (
            float(cell)
            if len(cell) < 400 and _SPELT_NUMBER.fullmatch(cell)
            else _SPELT_FLAGS.get(cell.lower(), math.nan)
        )
    return math.nan if cell is None else cell


def as_text(cell: Cell) -> str | None:
    """The cell as a rule on a category reads it.

    >>> as_text(3.0), as_text(2.5)
    ('3', '2.5')
    """
    return repr(cell + 0.0).removesuffix(".0") if isinstance(cell, float) else cell


def numbers_spelt(texts: Iterable[str]) -> list[float]:
    """The numbers that read as one of `texts`.

    >>> numbers_spelt(["3", "03", "gold"])
    [3.0]
    """
    return [number for text in texts if as_text(number := as_number(text)) == text]


def flattened(record: Any, prefix: str = "", depth: int = _DEEPEST) -> dict[str, Any]:
    """A nested object or a vector stands for all its fields.

    >>> flattened({"stock": 7, "shop": {"region": "north"}, "sales": [3, 4]})
    {'stock': 7, 'shop.region': 'north', 'sales.0': 3, 'sales.1': 4}
    """
    if len(record) > MAX_FIELDS:
        raise too_many_fields()
    fields = {}
    for key, value in record.items() if isinstance(record, Mapping) else enumerate(record):
        if depth and is_nested(value):
            fields.update(flattened(value, f"{prefix}{key}.", depth - 1))
            if len(fields) > MAX_FIELDS:
                raise too_many_fields()
        else:
            fields[f"{prefix}{key}"] = value
    return fields


def is_nested(value: Any) -> bool:
    return isinstance(value, _NESTED) or (is_numpy(value, "ndarray") and value.ndim > 0)


def too_many_fields() -> Refused:
    return Refused(f"a state may have at most {MAX_FIELDS:,} fields", Reason.LIMIT)


def matched_names(wanted: list[str], given: list[str]) -> dict[str, str]:
    """Which of `given` each of `wanted` is: spelt exactly, in another case or spacing, or without its outer object.

    >>> matched_names(["state.stock", "Region", "age"], ["stock", "region"])
    {'state.stock': 'stock', 'Region': 'region'}
    """
    exact, plain = set(given), {plain_name(name): name for name in given if name not in wanted}
    found = (
        name if name in exact else plain.get(plain_name(name)) or plain.get(plain_name(name.partition(".")[2]))
        for name in wanted
    )
    return {name: key for name, key in zip(wanted, found, strict=True) if key is not None}
