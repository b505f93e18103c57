"""Compiled matching of JSON records against a template: fixed text with holes for the values.

A record that matches is valid JSON with the template's keys. Anything unusual, such as an object where the
template has a number, fails to match and goes to the general parser. Every read is checked against the
record's end.
"""

from typing import NamedTuple

import numpy as np

from spdstream.runtime.compiled import eight_bytes, inlined, kernel

FAILED = -1
INTEGER, LONG_INTEGER, FRACTION, TRUTH, NULL, TEXT, OTHER = (1 << bit for bit in range(7))
_QUOTE, _BACKSLASH, _MINUS, _PLUS, _POINT, _ZERO, _NINE = b'"\\-+.09'
_OPEN, _CLOSE, _COMMA, _SPACE, _SMALL_E, _SMALL_U, _SMALL_A, _SMALL_F = b"[], euaf"
_ESCAPED = tuple(b'"\\/bfnrt')
_TRUE, _FALSE, _NULL = (tuple(word) for word in (b"true", b"false", b"null"))
_EXACT_DIGITS, _INT64_DIGITS = 15, 18
_POWERS = 10.0 ** np.arange(_EXACT_DIGITS)


class Pattern(NamedTuple):
    """Hole `k` lies between `text[edges[k]:edges[k + 1]]` and the next such piece."""

    text: np.ndarray
    edges: np.ndarray
    holes: np.ndarray  # a row for each: the column that its values go to, or -1, and then what it may hold


class Found(NamedTuple):
    """By column and matched record. `kinds` unites the kinds of a column's values, and perhaps of
    some in records that failed later on. For a fraction, `integers` holds its float's bits, or NaN's if it is long.
    """

    records: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    integers: np.ndarray
    kinds: np.ndarray


@inlined
def _byte(data: np.ndarray, place: int) -> int:
    return data[np.uint64(place)]  # unsigned, to spare the check for a negative index


@inlined
def same(data: np.ndarray, place: int, text: np.ndarray, first: int, size: int) -> bool:
    """Whether `size` bytes agree, eight at a time. `text` has seven bytes to spare at its end."""
    offset = 0
    if size > 64:  # a schema, say: a loop without an exit uses vector instructions
        different = 0
        for word in range(size // 8):
            different |= eight_bytes(data, place + 8 * word) ^ eight_bytes(text, first + 8 * word)
        if different:
            return False
        offset = size // 8 * 8
    while offset < size and place + offset + 8 <= len(data):
        different = eight_bytes(data, place + offset) ^ eight_bytes(text, first + offset)
        if different << (8 * max(offset + 8 - size, 0)):
            return False
        offset += 8
    while offset < size and _byte(data, place + offset) == _byte(text, first + offset):
        offset += 1
    return offset >= size


@inlined
def _digits(data: np.ndarray, place: int, end: int) -> tuple[int, int]:
    value = 0
    while place < end and _ZERO <= _byte(data, place) <= _NINE:
        value = value * 10 + (np.int64(_byte(data, place)) - _ZERO)  # type: ignore[assignment]
        place += 1
    return place, value


@inlined
def _number(data: np.ndarray, place: int, end: int) -> tuple[int, int, int]:
    negative = _byte(data, place) == _MINUS
    first = place + negative
    place, value = _digits(data, first, end)
    digits = place - first
    if digits == 0 or digits > 40 or (digits > 1 and _byte(data, first) == _ZERO):
        return FAILED, 0, 0
    kind, value, fraction = INTEGER, -value if negative else value, np.nan
    if place < end and _byte(data, place) == _POINT:
        first, kind = place + 1, FRACTION
        place, decimals = _digits(data, first, end)
        if place == first or place - first > 40:
            return FAILED, 0, 0
        if digits + place - first <= _EXACT_DIGITS:  # then both are exact, and the quotient is rounded once
            power = _POWERS[place - first]
            fraction = (abs(value) * power + decimals) / (-power if negative else power)
    if place < end and _byte(data, place) | 32 == _SMALL_E:
        first, kind, fraction = place + 1, FRACTION, np.nan
        if first < end and (_byte(data, first) == _MINUS or _byte(data, first) == _PLUS):
            first += 1
        place, _ = _digits(data, first, end)
        if place == first or place - first > 2:
            return FAILED, 0, 0
    if digits > _EXACT_DIGITS:
        kind = LONG_INTEGER if kind == INTEGER and digits <= _INT64_DIGITS else OTHER
    return place, kind, np.float64(fraction).view(np.int64) if kind == FRACTION else value  # type: ignore[return-value]


@kernel
def character_end(data: np.ndarray, place: int, end: int) -> int:
    """The end of the UTF-8 sequence at `place`, by the table in RFC 3629."""
    lead = data[place]
    size = 2 if 0xC2 <= lead <= 0xDF else 3 if 0xE0 <= lead <= 0xEF else 4 if 0xF0 <= lead <= 0xF4 else 0
    if size == 0 or place + size > end:
        return FAILED
    low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
    high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
    for offset in range(1, size):
        if not low <= data[place + offset] <= high:
            return FAILED
        low, high = 0x80, 0xBF
    return place + size


@inlined
def _code_unit(data: np.ndarray, place: int, end: int) -> int:
    """The number in a \\uXXXX at `place`."""
    if place + 6 > end or data[place] != _BACKSLASH or data[place + 1] != _SMALL_U:
        return FAILED
    unit = 0
    for offset in range(2, 6):
        byte = np.int64(data[place + offset])
        if not (_ZERO <= byte <= _NINE or _SMALL_A <= byte | 32 <= _SMALL_F):
            return FAILED
        unit = unit * 16 + (byte & 15) + 9 * (byte > _NINE)  # type: ignore[assignment]
    return unit


@kernel
def _escape_end(data: np.ndarray, place: int, end: int) -> int:
    if place + 1 < end and data[place + 1] in _ESCAPED:
        return place + 2
    unit = _code_unit(data, place, end)
    if 0xD800 <= unit < 0xDC00:  # half of a pair
        return place + 12 if 0xDC00 <= _code_unit(data, place + 6, end) < 0xE000 else FAILED
    return FAILED if unit < 0 or 0xDC00 <= unit < 0xE000 else place + 6


@inlined
def _text(data: np.ndarray, place: int, end: int) -> int:
    place += 1
    while 0 <= place < end:
        byte = _byte(data, place)
        if byte == _QUOTE:
            return place + 1
        if _SPACE <= byte < 0x80 and byte != _BACKSLASH:
            place += 1
        else:
            place = _escape_end(data, place, end) if byte == _BACKSLASH else character_end(data, place, end)
    return FAILED


@inlined
def _word(data: np.ndarray, place: int, end: int, word: tuple[int, ...]) -> bool:
    if place + len(word) > end:
        return False
    same = True
    for offset in range(len(word)):
        same &= _byte(data, place + offset) == word[offset]
    return same


@inlined
def _scalar(data: np.ndarray, place: int, end: int) -> tuple[int, int, int]:
    """Where the value ends, its kind, and its worth if it is an integer."""
    if place >= end:
        return FAILED, 0, 0
    if _byte(data, place) == _QUOTE:
        return _text(data, place, end), TEXT, 0
    if _byte(data, place) <= _NINE:
        return _number(data, place, end)
    # As labels, numbers and flags alike, true and false are 1 and 0.
    if _word(data, place, end, _FALSE):
        return place + 5, TRUTH, 0
    if _word(data, place, end, _TRUE):
        return place + 4, TRUTH, 1
    return place + 4 if _word(data, place, end, _NULL) else FAILED, NULL, 0


@kernel
def _flat_array(data: np.ndarray, place: int, end: int) -> int:
    if place + 1 < end and data[place + 1] == _CLOSE:
        return place + 2
    while True:
        place += 1
        if place < end and data[place] == _SPACE:
            place += 1
        place, _, _ = _scalar(data, place, end)
        if not 0 <= place < end or (data[place] != _COMMA and data[place] != _CLOSE):
            return FAILED
        if data[place] == _CLOSE:
            return place + 1


@kernel
def scan(
    data: np.ndarray, starts: np.ndarray, lengths: np.ndarray, pending: np.ndarray, pattern: Pattern, found: Found
) -> int:
    """Match each record that is `pending`, and clear that flag where it fits. Returns how many did.

    A hole's second number says whether it may hold a flat array.
    """
    matched, holes = 0, len(pattern.holes)
    for record in range(len(starts)):
        place, end = starts[record], starts[record] + lengths[record]
        if not pending[record] or place < 0 or end > len(data):
            continue
        for hole in range(holes + 1):
            first, size = pattern.edges[hole], pattern.edges[hole + 1] - pattern.edges[hole]
            if place < 0 or place + size > end or not same(data, place, pattern.text, first, size):
                place = FAILED
                break
            place += size
            if hole == holes:
                break
            if place < end and _byte(data, place) == _OPEN and pattern.holes[hole, 1]:
                stop, kind, value = _flat_array(data, place, end), OTHER, 0
            else:
                stop, kind, value = _scalar(data, place, end)
            column = pattern.holes[hole, 0]
            if column >= 0:
                found.starts[column, matched], found.stops[column, matched] = place, stop
                found.integers[column, matched] = value
                found.kinds[column] |= kind
            place = stop
        if place >= 0 and place == end:
            found.records[matched], pending[record] = record, False
            matched += 1
    return matched


@kernel
def gather(data: np.ndarray, starts: np.ndarray, stops: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """Copy the spans end to end, as Arrow lays out texts."""
    used = 0
    for row in range(len(starts)):
        offsets[row] = used
        for place in range(starts[row], stops[row]):
            out[np.uint64(used)] = _byte(data, place)
            used += 1
    offsets[len(starts)] = used
