"""How a state is built from raw fields. A snapshot carries it, so that callers send what they log."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import msgspec

from spdstream.data.cells import Cell, as_number, flattened, is_nested, matched_names, to_cell
from spdstream.data.labels import Label, label_key, label_text, logged_label
from spdstream.data.limits import Reason, Refused, quoted
from spdstream.data.transition import listed, plain_name

FieldPath = tuple[str, ...]
MISSING_BIN = "missing"


def field_paths(record: Mapping[Any, Any], depth: int = 8) -> list[FieldPath]:
    """The path to every value in a nested record."""
    paths: list[FieldPath] = []
    for key, value in record.items():
        if isinstance(value, Mapping) and value and depth:
            paths += [(key, *rest) for rest in field_paths(value, depth - 1)]
        elif isinstance(key, str):
            paths.append((key,))
    return paths


def find_path(name: str, paths: list[FieldPath]) -> FieldPath | None:
    """The path that `name` means: spelt exactly, or else in another case or with other spacing."""
    found = [path for path in paths if ".".join(path) == name]
    found = found or [path for path in paths if plain_name(".".join(path)) == plain_name(name)]
    if len(found) > 1:
        raise Refused(f"{quoted(name)} could be any of {listed('.'.join(path) for path in found)}")
    return found[0] if found else None


def value_at(record: Any, path: FieldPath) -> Any:
    for key in path:
        if isinstance(record, list | tuple):
            record = record[int(key)] if key.isdecimal() and int(key) < len(record) else None
        else:
            record = record.get(key) if isinstance(record, Mapping) else None
    return record


def only_fields(record: Any, fields: Sequence[str]) -> dict[str, Any]:
    """The part of a nested record that `fields` mean, however much else it holds.

    >>> only_fields({"shop": {"Size": 3, "sales": [0] * 5000}}, ["shop.size", "shop.sales.1"])
    {'shop.Size': 3, 'shop.sales.1': 0}
    """
    found = dict(_dotted(record))
    return {key: found[key] for key in matched_names(list(fields), list(found)).values()}


def _dotted(record: Any, prefix: str = "", depth: int = 8) -> Iterator[tuple[str, Any]]:
    """Every value by its dotted name. A list comes both whole and in parts."""
    for key, value in record.items() if isinstance(record, Mapping) else enumerate(record):
        if not isinstance(value, Mapping):
            yield f"{prefix}{key}", value
        if depth and is_nested(value):
            yield from _dotted(value, f"{prefix}{key}.", depth - 1)


@lru_cache(maxsize=256)
def bin_names(edges: tuple[float, ...]) -> list[str]:
    """
    >>> bin_names((0, 2.5))
    ['(-inf, 0)', '[0, 2.5)', '[2.5, inf)']
    """
    texts = ["-inf", *(repr(float(edge)).removesuffix(".0") for edge in edges), "inf"]
    return [f"{'(' if low == '-inf' else '['}{low}, {high})" for low, high in pairwise(texts)]


class StateEncoder(msgspec.Struct, frozen=True):
    """A state is the value of one field, or the tuple of several. Those in `bins` are binned first.

    >>> StateEncoder(("stock", "shop.region"), {"stock": (10, 20)}).label({"stock": 12, "shop": {"region": "north"}})
    ('[10, 20)', 'north')
    """

    fields: tuple[str, ...]
    bins: dict[str, tuple[float, ...]] = {}

    def __post_init__(self) -> None:
        for field, edges in self.bins.items():
            if field not in self.fields:
                raise ValueError(f"bins are given for {quoted(field)}, but the state is {listed(self.fields)}")
            if not edges or not all(map(math.isfinite, edges)) or any(a >= b for a, b in pairwise(edges)):
                raise ValueError(f"the bin edges of {quoted(field)} must be finite numbers that increase")

    def label(self, raw: Any) -> Label:
        """The state for a record of raw fields, for their values in order, or for a finished label."""
        parts = [self._binned(field, value) for field, value in zip(self.fields, self._values(raw), strict=True)]
        return logged_label(parts[0] if len(parts) == 1 else parts, "state")

    def in_words(self, label: Label) -> str:
        parts = label if len(self.fields) > 1 and isinstance(label, tuple) else (label,)
        return ", ".join(f"{field}: {label_text(part)}" for field, part in zip(self.fields, parts, strict=False))

    def cells(self, raw: Any) -> dict[str, Cell] | None:
        """A good state's fields before they are binned, or None if it is a finished label."""
        cells: dict[str, Cell] = {}
        for field, value in zip(self.fields, self._values(raw), strict=True):
            if field not in self.bins:
                cells[field] = label_text(label_key(logged_label(value, "state")))
            elif isinstance(value, str) and value in (*bin_names(self.bins[field]), MISSING_BIN):
                return None
            else:
                cells[field] = as_number(to_cell(value, field))
        return cells

    def _values(self, raw: Any) -> list[Any]:
        in_a_vector = isinstance(raw, list | tuple) and all(re.search(r"\.\d+$", field) for field in self.fields)
        if in_a_vector and len(raw) != len(self.fields):  # it is the vector, not the fields' values in order
            raw = {self.fields[0].rpartition(".")[0]: raw}
        if isinstance(raw, Mapping):
            values = [self._pick(raw, field) for field in self.fields]
        elif len(self.fields) == 1:
            values = [raw]
        elif isinstance(raw, tuple | list) and len(raw) == len(self.fields):
            values = list(raw)
        else:
            raise Refused(f"state needs the fields {listed(self.fields)}; got {quoted(raw)}")
        return values

    def _pick(self, record: Mapping[Any, Any], field: str) -> Any:
        if field not in record:
            inside = flattened(record) if re.search(r"\.\d+(\.|$)", field) else {}
            record = inside | {".".join(path): value_at(record, path) for path in field_paths(record)}
        # A caller who logs `state.stock` sends {"stock": ...} as the state.
        key = field if field in record else matched_names([field], list(record)).get(field)
        if key is None or (record[key] is None and field not in self.bins):
            raise Refused(f"state lacks the field {quoted(field)}", Reason.MISSING_FIELD)
        return record[key]

    def _binned(self, field: str, value: Any) -> Any:
        if field not in self.bins:
            return value
        names = bin_names(self.bins[field])
        if isinstance(value, str) and value in (*names, MISSING_BIN):
            return value
        if value is None or (isinstance(value, str) and not value):
            return MISSING_BIN
        try:
            if math.isfinite(number := float(value)):
                return names[bisect_right(self.bins[field], number)]
            if math.isnan(number) and not isinstance(value, str):
                return MISSING_BIN
        except (TypeError, ValueError, OverflowError):
            pass
        raise Refused(f"{quoted(field)} must be a finite number to be binned; got {quoted(value)}")
