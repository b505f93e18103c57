"""Reads a list of keys and values as the object that it stands for, as GA4 and OpenTelemetry export their fields."""

from typing import Any

KEYS = ("key", "Key", "name", "Name")
_VALUES = ("value", "Value")


def keyed(value: Any) -> Any:
    """With every such list as an object. A value that has none comes back as the very same.

    >>> keyed({"params": [{"key": "spend", "value": {"int_value": None, "double_value": 3.5}}]})
    {'params': {'spend': 3.5}}
    """
    if type(value) is dict:
        inner = ((name, own, keyed(own)) for name, own in value.items() if type(own) in (dict, list))
        changed = {name: new for name, own, new in inner if new is not own}
        return value | changed if changed else value
    if type(value) is list and value and _pair(value[0]) and all(pairs := list(map(_pair, value))):
        return {key: keyed(_untyped(own)) for key, own in filter(None, pairs)}
    return value


def _pair(item: Any) -> tuple[str, Any] | None:
    """Arrow gives a map's items as tuples."""
    if type(item) is dict and len(item) <= 2:
        key = next((item[name] for name in KEYS if name in item), None)
        own = [item[name] for name in _VALUES if name in item]
        item = (key, *own) if own or "key" not in item or len(item) > 1 else (key, None)
    return item if type(item) is tuple and len(item) == 2 and type(item[0]) is str else None


def _untyped(value: Any) -> Any:
    """`{"string_value": "a", "int_value": null}` is "a"."""
    if type(value) is dict and all(name.lower().endswith(("value", "timestamp_micros")) for name in value):
        return next((own for name, own in value.items() if own is not None and name.lower().endswith("value")), None)
    return value
