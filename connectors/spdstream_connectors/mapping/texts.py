"""A column of texts that still lie in their records' bytes. Ids and times are read there, with no Python strings."""

from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from spdstream.data.columns import Coded
from spdstream.data.keys import span_key, word_at
from spdstream.runtime.compiled import inlined, kernel, nonnegative, prefetch

_BACKSLASH, _SMALL_N, _ZERO, _NINE, _SMALL_A, _SMALL_Z = b"\\n09az"
_DASH, _PLUS, _COLON, _POINT, _SPACE, _T, _Z = b"-+:. TZ"
_ONES = 0x0101010101010101
_MONTH_DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)


class Texts(Coded):
    """Row `k` is the valid UTF-8 from `starts[k]` to `stops[k]`, or None if it stops before it starts.

    `in_json` texts lie between quotes, and may hold escapes.
    """

    def __init__(self, buffer: bytes, starts: np.ndarray, stops: np.ndarray, in_json: bool) -> None:
        self._buffer, self._in_json, self._data = buffer, in_json, np.frombuffer(buffer, np.uint8)
        self._starts, self._stops = np.ascontiguousarray(starts), np.ascontiguousarray(stops)

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, rows: np.ndarray | slice) -> Coded:
        if "_coded" in vars(self):
            return self._coded[rows]
        return Texts(self._buffer, self._starts[rows], self._stops[rows], self._in_json)

    @property
    def values(self) -> Any:
        return self._coded.values

    @property
    def codes(self) -> np.ndarray:
        return self._coded.codes

    @property
    def spans(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bytes, and where in them each text starts and stops."""
        return self._data, self._starts, self._stops

    def plain_keys(self, longest: int) -> np.ndarray:
        """The key of each text that is an id just as it stands, and 0 for the rest."""
        keys = np.zeros(len(self), np.int64)
        _plain_keys(self._data, self._starts, self._stops, longest, keys)
        return keys

    def plain_seconds(self) -> np.ndarray:
        """Each time that is spelt as in RFC 3339, with or without a zone, and NaN for the rest."""
        seconds = np.empty(len(self))
        _plain_seconds(self._data, self._starts, self._stops, seconds)
        return seconds

    def have_zones(self) -> np.ndarray:
        """Of the times that `plain_seconds` reads."""
        if not len(self._data):
            return np.zeros(len(self), bool)
        last, sign = (self._data.take(self._stops - back, mode="clip") for back in (1, 6))
        return (last == _Z) | (sign == _PLUS) | (sign == _DASH)

    @cached_property
    def _coded(self) -> Coded:
        spans = coded_spans(self._buffer, self._starts, self._stops)
        if not self._in_json:
            return Coded([span if span is None else span.decode() for span in spans.values], spans.codes)
        tokens = (b"null" if span is None else b'"%b"' % span for span in spans.values)
        return Coded(msgspec.json.decode(b"[%b]" % b",".join(tokens)), spans.codes)


def coded_spans(buffer: bytes, starts: np.ndarray, stops: np.ndarray) -> Coded:
    """The bytes of each span, or None."""
    codes, firsts = np.empty((2, len(starts)), np.int64)
    table = np.zeros(2 << len(starts).bit_length(), np.int32)
    spans = np.ascontiguousarray(starts), np.ascontiguousarray(stops)
    firsts = firsts[: _number_spans(np.frombuffer(buffer, np.uint8), *spans, table, codes, firsts)]
    edges = zip(starts[firsts].tolist(), stops[firsts].tolist(), strict=True)
    return Coded([buffer[start:stop] if stop >= start else None for start, stop in edges], codes)


@kernel
def _number_spans(
    data: np.ndarray, starts: np.ndarray, stops: np.ndarray, table: np.ndarray, codes: np.ndarray, firsts: np.ndarray
) -> int:
    """`table` holds 1 + the first row of each distinct span. Returns how many there are."""
    distinct = 0
    for row in range(len(starts)):
        prefetch(data, starts[min(row + 16, len(starts) - 1)])
        start, size = starts[row], stops[row] - starts[row]
        place = span_key(data, start, start + size) & (len(table) - 1)
        while table[nonnegative(place)]:
            other = nonnegative(table[nonnegative(place)] - 1)
            same = stops[other] - starts[other] == size
            for offset in range(0, size if same else 0, 8):
                same &= word_at(data, start + offset, start + size) == word_at(
                    data, starts[other] + offset, stops[other]
                )
            if same:
                codes[row] = codes[other]
                break
            place = (place + 1) & (len(table) - 1)
        else:
            table[nonnegative(place)], codes[row], firsts[distinct] = row + 1, distinct, row
            distinct += 1
    return distinct


@kernel
def _plain_keys(data: np.ndarray, starts: np.ndarray, stops: np.ndarray, longest: int, keys: np.ndarray) -> None:
    for row in range(len(starts)):
        prefetch(data, starts[min(row + 16, len(starts) - 1)])
        start, stop = nonnegative(starts[row]), stops[row]
        if not 0 < stop - start <= longest:
            continue
        letter = data[start] | 32
        # Spaces alone, `NA`, `null` and the like may mean no value.
        plain = _ZERO <= data[start] <= _NINE or _SMALL_A <= letter <= _SMALL_Z
        plain &= letter != _SMALL_N or stop - start > 4
        for place in range(start, stop, 8):
            word = word_at(data, place, stop)
            other = word ^ _BACKSLASH * _ONES  # a backslash becomes 0, which alone borrows
            plain &= (word | (other - _ONES) & ~other) & (_ONES << 7) == 0
        keys[row] = span_key(data, start, stop) if plain else 0


@inlined
def _two_digits(data: np.ndarray, place: int) -> int:
    """A number far below 0 if they are none."""
    tens, ones = np.int64(data[nonnegative(place)]) - _ZERO, np.int64(data[nonnegative(place + 1)]) - _ZERO
    return tens * 10 + ones if 0 <= tens <= 9 and 0 <= ones <= 9 else -1_000_000  # type: ignore[return-value]


@inlined
def _days(year: int, month: int, day: int) -> int:
    """Since 1970, with years that begin in March so that leap days come last."""
    year -= month <= 2
    return year * 365 + year // 4 - year // 100 + year // 400 + (153 * ((month + 9) % 12) + 2) // 5 + day - 719_469


@inlined
def _moment(data: np.ndarray, at: int, stop: int) -> float:
    if stop - at < 19 or (data[at + 10] != _T and data[at + 10] != _SPACE):
        return np.nan
    year = _two_digits(data, at) * 100 + _two_digits(data, at + 2)
    month, day = _two_digits(data, at + 5), _two_digits(data, at + 8)
    hour, minute, second = _two_digits(data, at + 11), _two_digits(data, at + 14), _two_digits(data, at + 17)
    marks = data[at + 4] == _DASH and data[at + 7] == _DASH and data[at + 13] == _COLON and data[at + 16] == _COLON
    if not (marks and 1901 <= year <= 2099 and 1 <= month <= 12):
        return np.nan
    last_day = _MONTH_DAYS[month - 1] + (month == 2 and year % 4 == 0)
    if not (1 <= day <= last_day and 0 <= hour < 24 and 0 <= minute < 60 and 0 <= second < 60):
        return np.nan
    seconds, micros, place = _days(year, month, day) * 86_400 + hour * 3600 + minute * 60 + second, 0, at + 19
    if place + 1 < stop and data[place] == _POINT and data[at + 10] == _T and _ZERO <= data[place + 1] <= _NINE:
        place, worth = place + 1, 100_000
        while place < min(stop, at + 29) and _ZERO <= data[place] <= _NINE:
            micros, worth, place = micros + worth * (data[place] - _ZERO), worth // 10, place + 1
    if stop - place == 6 and (data[place] == _PLUS or data[place] == _DASH) and data[place + 3] == _COLON:
        hours, minutes = _two_digits(data, place + 1), _two_digits(data, place + 4)
        if not (0 <= hours < 24 and 0 <= minutes < 60):
            return np.nan
        seconds -= (hours * 3600 + minutes * 60) * (1 if data[place] == _PLUS else -1)
    elif place != stop and (place + 1 != stop or data[place] != _Z):
        return np.nan
    return (seconds * 1_000_000 + micros) / 1e6


@kernel
def _plain_seconds(data: np.ndarray, starts: np.ndarray, stops: np.ndarray, seconds: np.ndarray) -> None:
    for row in range(len(starts)):
        seconds[row] = _moment(data, nonnegative(starts[row]), stops[row])
