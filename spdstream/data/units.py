"""The ids of customers, machines and records."""

from typing import Any

from spdstream.data.labels import label_key, label_text, logged_label
from spdstream.data.limits import Limits, Refused

_LIMITS = Limits()


def unit_text(unit: Any, field: str = "unit") -> str:
    """The one spelling of an id, so that 42 and "42" are one unit."""
    if type(unit) is str and unit.isascii() and 0 < len(unit) <= _LIMITS.max_label_bytes:
        return unit
    if type(unit) is int and abs(unit) < 2**128:
        return str(unit)
    if unit == "":
        raise Refused(f"{field} must not be empty")
    return label_text(label_key(logged_label(str(unit) if type(unit).__name__ == "UUID" else unit, field, _LIMITS)))
