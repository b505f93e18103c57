"""Actions as their callers give them. A label holds the price 2.15 as a text, and the caller wants the number back."""

import math
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

from spdstream.data.labels import Label, label_key, logged_label
from spdstream.data.limits import Limits
from spdstream.data.numpy_types import is_numpy


def as_given(action: Any) -> Any:
    """The caller's own object, except that a list becomes a tuple, which can be a key."""
    action = action.tolist() if is_numpy(action, "ndarray") else action
    return tuple(action) if isinstance(action, list) else action


def in_kind_of(example: Any, label: Label) -> Any:
    """An action that a call did not name, as the same kind of value as one that it did, where it can be one.

    >>> in_kind_of(2.15, "2.5"), in_kind_of(2.15, 3), in_kind_of("2.15", "2.5"), in_kind_of(False, 1)
    (2.5, 3.0, '2.5', True)
    """
    if isinstance(label, tuple):
        alike = isinstance(example, tuple) and len(example) == len(label)
        return tuple(map(in_kind_of, example, label)) if alike else label
    if example is None or isinstance(example, str | tuple) or (number := _number(label)) is None:
        return label
    if isinstance(example, bool) or is_numpy(example, "bool_"):
        return bool(number) if number in (0, 1) else number
    if isinstance(example, Decimal):
        return Decimal(str(number))
    is_float = isinstance(example, float) or is_numpy(example, "floating")
    return float(number) if is_float and abs(number) < 2**53 else number


def _number(label: Label) -> int | float | None:
    """The number whose label this is. "2.50" and "007" are only ever texts."""
    if isinstance(key := label_key(label), int):
        return key
    with suppress(ValueError):
        if math.isfinite(number := float(str(key))) and not number.is_integer() and repr(number) == key:
            return number
    return None


class Fractions:
    """The actions that came as numbers with a fraction, or as tuples that hold one. `values` are fit for JSON.

    A learner notes them, and its snapshot lists them as `learner.fractions`.

    >>> noted = Fractions()
    >>> noted.label(2.15, "action"), noted.label("2.5", "action"), noted.given("2.15"), noted.given("2.5")
    ('2.15', '2.5', 2.15, '2.5')
    """

    def __init__(self, values: Iterable[Any] = ()) -> None:
        self._by_key: dict[Label, Any] = {}
        for value in values:
            self.label(value, "action")

    @property
    def values(self) -> list[Any]:
        return list(self._by_key.values())

    def label(self, value: Any, field: str, limits: Limits | None = None) -> Label:
        """`logged_label`, which also takes note of how the action came."""
        label = logged_label(value, field, limits)
        plain = _with_floats(as_given(value), label)
        if plain != label and len(self._by_key) < Limits.max_actions:
            self._by_key[label_key(label)] = plain
        return label

    def given(self, label: Label) -> Any:
        return self._by_key.get(label_key(label), label) if self._by_key else label


def _with_floats(value: Any, label: Label) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_with_floats, value, label))
    return float(label) if isinstance(label, str) and not isinstance(value, str) else label
