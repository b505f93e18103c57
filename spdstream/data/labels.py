"""Labels name states and actions: an integer, a text, or a flat tuple of these."""

import math
import re
import shlex
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from spdstream.data.limits import Limits, Reason, Refused, quoted
from spdstream.data.numpy_types import is_numpy

if TYPE_CHECKING:
    import numpy as np

Part = int | str
Label = Part | tuple[Part, ...]

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,999}")
_LEADING_NUMBER = re.compile(r"[\[(]?(-?(?:inf(?=,)|[0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?))")
EXACT_IN_A_FLOAT = 2**53
_SMALL_INTEGERS = 2**21
_REALS = (float, Decimal)


def _is_finite_real(value: Any) -> bool:
    return (isinstance(value, _REALS) or is_numpy(value, "floating")) and math.isfinite(value)


def _strict_part(value: Any) -> Part:
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int) or is_numpy(value, "integer", "bool_"):
        return int(value)
    if _is_finite_real(value):
        if value != int(value):
            raise Refused(f"{quoted(value)} has a fraction: bin it, or pass it as text")
        if abs(int(value)) > EXACT_IN_A_FLOAT and not isinstance(value, Decimal):
            raise Refused(f"{quoted(value)} is a float too large to be exact: pass an integer or text")
        return int(value)
    raise Refused(f"must be an integer, a text or a flat tuple of these; got {quoted(value)}")


def _logged_part(value: Any) -> Part:
    if _is_finite_real(value) and value != int(value):
        return repr(float(value))
    return _strict_part(value)


def _label(value: Any, field: str, limits: Limits | None, part: Callable[[Any], Part]) -> Label:
    if value is None:
        raise Refused(f"{field} is missing", Reason.MISSING_FIELD)
    if is_numpy(value, "ndarray"):
        value = value.tolist()
    try:
        label = tuple(map(part, value)) if isinstance(value, tuple | list) else part(value)
    except Refused as error:
        raise Refused(f"{field} {error}") from None
    if limits is not None and _size(label, field) > limits.max_label_bytes:
        raise limits.exceeded("max_label_bytes", f"the length of {field}")
    return label


def _size(label: Label, field: str) -> int:
    if isinstance(label, tuple):
        return sum(_size(part, field) + 1 for part in label) - 1
    if isinstance(label, int):
        return len(str(label)) if label.bit_length() < 3000 else label.bit_length()
    try:
        return len(label.encode())
    except UnicodeEncodeError:
        raise Refused(f"{field} is not valid Unicode: {quoted(label)}") from None


def to_label(value: Any, field: str, limits: Limits | None = None) -> Label:
    """The label that a Python value stands for.

    >>> import numpy as np
    >>> to_label(3.0, "state"), to_label([np.int64(1), "a"], "state")
    (3, (1, 'a'))
    """
    return _label(value, field, limits, _strict_part)


def logged_label(value: Any, field: str, limits: Limits | None = None) -> Label:
    """Like `to_label`, but a fraction such as a price becomes its text, as it would in a CSV file."""
    return _label(value, field, limits, _logged_part)


def label_key(label: Label) -> Label:
    """What equal labels have in common.

    >>> label_key("3"), label_key("007"), label_key("1e3")
    (3, '007', '1e3')
    """
    if isinstance(label, str) and label[:1].isalpha() and label.isascii():  # the commonest kind
        return label
    if isinstance(label, tuple):
        return tuple(map(_part_key, label))
    return _part_key(label)


def _part_key(part: Part) -> Part:
    if not isinstance(part, str):
        return part
    # Unicode has two spellings of an accented letter, and some systems save the other.
    return int(part) if _INTEGER.fullmatch(part) else unicodedata.normalize("NFC", part)


def label_order(label: Label) -> tuple[Any, ...]:
    """A sort key: numbers and bins by size, then other texts, then tuples."""
    if isinstance(label, tuple):
        return (2, *map(label_order, label))
    key = _part_key(label)
    if isinstance(key, int):
        return (0, key, "")
    number = _LEADING_NUMBER.match(key)
    return (0, float(number[1]), key) if number else (1, key)


def label_number(label: Label) -> float:
    """The quantity that a label is, such as a price, or NaN."""
    key = label_key(label)
    if isinstance(key, int):
        return float(key) if abs(key) < 1e100 else math.nan
    return float(key) if isinstance(key, str) and re.fullmatch(r"-?[0-9]{1,30}\.[0-9]{1,30}", key) else math.nan


def label_text(label: Label) -> str:
    return f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal or forge a log line."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def as_argument(text: str) -> str:
    """`text` as one word of a command that a message suggests.

    >>> print(as_argument("plan"), as_argument("plan == 'a'"), as_argument("$(date)'s"))
    plan "plan == 'a'" '$(date)'"'"'s'
    """
    word = printable(text)
    return f'"{word}"' if "'" in word and not set(word) & set('"$`\\!') else shlex.quote(word)


class Labels:
    """Numbers labels as they are first seen, and keeps each as it was first spelt.

    Only learners use it. It imports NumPy late, so that a client can load the rest of this module without.
    """

    def __init__(self, labels: Iterable[Label] = ()) -> None:
        import numpy as np

        self.shown: list[Label] = []
        self.ids: dict[Any, int] = {}
        self.by_integer = np.empty(0, np.int32)  # the same as `ids` for small integers, with -1 for unknown
        self._sorted = np.empty(0, np.int64)
        for label in labels:
            self.add(label)

    def __len__(self) -> int:
        return len(self.shown)

    def find(self, label: Label) -> int:
        """The label's number, or -1."""
        found = self.ids.get(label)
        return self.ids.get(label_key(label), -1) if found is None else found

    def add(self, label: Label) -> int:
        key = label_key(label)
        number = self.ids.setdefault(key, len(self.shown))
        if number == len(self.shown):
            self.ids[label] = number
            self.shown.append(label)
            if isinstance(key, int) and 0 <= key < _SMALL_INTEGERS:
                if key >= len(self.by_integer):
                    self._widen(1 << key.bit_length())
                self.by_integer[key] = number
        return number

    def in_order(self) -> "np.ndarray":
        """The numbers sorted by label, so that results do not depend on which came first."""
        if len(self._sorted) != len(self.shown):
            import numpy as np

            nearly_sorted = [*self._sorted.tolist(), *range(len(self._sorted), len(self.shown))]
            nearly_sorted.sort(key=lambda number: label_order(self.shown[number]))
            self._sorted = np.array(nearly_sorted, np.int64)
        return self._sorted

    def _widen(self, size: int) -> None:
        import numpy as np

        self.by_integer = np.pad(self.by_integer, (0, size - len(self.by_integer)), constant_values=-1)
