"""JSON records. A producer's records differ only in their values, so one of them describes the rest."""

import re
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from spdstream.data.columns import Coded, Column, from_arrow
from spdstream.data.limits import Reason, Refused
from spdstream.data.transition import FIELDS
from spdstream.policy.encoding import FieldPath
from spdstream.service.protocols import Values
from spdstream_connectors.decoding import scanner
from spdstream_connectors.decoding.envelopes import parse_json
from spdstream_connectors.decoding.formats import Matched, Matcher, Wanted, pattern_of, scanned
from spdstream_connectors.decoding.scanner import FRACTION, INTEGER, LONG_INTEGER, NULL, TEXT, TRUTH
from spdstream_connectors.mapping.texts import Texts, coded_spans

_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"|[\[\]{}:,]|[^\s\[\]{}:,"]+')
_DEEPEST = 8


class Json:
    """The JSON begins after `framing` bytes. Where it is only guessed to be JSON, `otherwise` is the refusal."""

    def __init__(self, framing: int = 0, otherwise: str | None = None) -> None:
        self._framing, self._otherwise = framing, otherwise

    def parse(self, value: bytes) -> Any:
        if not self._otherwise:
            return parse_json(value[self._framing :])
        with suppress(Refused):
            if isinstance(document := parse_json(value[self._framing :]), dict | list):
                return document
        raise Refused(self._otherwise, Reason.MALFORMED)

    def matcher(self, sample: bytes, wanted: Wanted) -> Matcher | None:
        finder = _HoleFinder(list(_TOKEN.finditer(sample, self._framing)), wanted)
        try:
            finder.value(())
        except (ValueError, IndexError):
            return None
        pattern = pattern_of(sample, finder.holes, wanted)
        return pattern and partial(_match, pattern, len(wanted.paths))


class _HoleFinder:
    """Walks a valid record's tokens. Raises `ValueError` at a shape that has no template."""

    def __init__(self, tokens: list[re.Match[bytes]], wanted: Wanted) -> None:
        self._tokens, self._wanted, self._place = tokens, wanted, 0
        self._seen: set[FieldPath] = set()
        self.holes: dict[FieldPath, tuple[int, ...]] = {}

    def value(self, path: FieldPath) -> None:
        first = self._tokens[self._place]
        if path in self._seen or len(path) > _DEEPEST:
            raise ValueError
        self._seen.add(path)
        if path in self._wanted.fixed or (first[0] == b"{" and self._tokens[self._place + 1][0] == b"}"):
            self._pass_over()
        elif first[0] == b"{" or (first[0] == b"[" and not path):
            self._members(path, named=first[0] == b"{")
        elif not path or self._pass_over() > 1:
            raise ValueError
        else:
            self.holes[path] = (first.start(), self._tokens[self._place - 1].end(), path not in self._wanted.scalars)

    def _members(self, path: FieldPath, named: bool) -> None:
        position = 0
        while self._tokens[self._place][0] not in (b"}", b"]"):
            key = msgspec.json.decode(self._tokens[self._place + 1][0]) if named else FIELDS[position]
            self._place, position = self._place + (3 if named else 1), position + 1
            self.value((*path, key))
        self._place += 1

    def _pass_over(self) -> int:
        """Go past one value, and return how deeply it is nested."""
        depth = deepest = 0
        while True:
            token, self._place = self._tokens[self._place][0], self._place + 1
            depth += (token in (b"[", b"{")) - (token in (b"]", b"}"))
            deepest = max(deepest, depth)
            if not depth:
                return deepest


def _match(pattern: scanner.Pattern, size: int, values: Values, pending: np.ndarray) -> Matched:
    found = scanned(scanner.scan, pattern, size, values, pending)
    columns = [_column(values.buffer, *cells) for cells in zip(*found[1:], strict=True)] if len(found.records) else []
    return Matched(columns, [None] * size, found.records)


def _column(buffer: bytes, starts: np.ndarray, stops: np.ndarray, integers: np.ndarray, kinds: int) -> Column:
    data = np.frombuffer(buffer, np.uint8)
    if kinds == TRUTH:
        return integers.astype(bool)
    if not kinds & ~(INTEGER | LONG_INTEGER | TRUTH):
        return integers
    null = data[starts] == ord("n") if kinds & NULL else np.False_
    if not kinds & ~(TEXT | NULL):
        return Texts(buffer, starts + 1, np.where(null, starts, stops - 1), in_json=True)
    if not kinds & ~(INTEGER | TRUTH | NULL):
        return np.where(null, np.nan, integers)
    if not kinds & ~(INTEGER | FRACTION | NULL):
        numbers = _floats(data, starts, stops, integers)
        return np.where(null, np.nan, numbers) if kinds & NULL else numbers
    tokens = coded_spans(buffer, starts, stops)
    return Coded(msgspec.json.decode(b"[%b]" % b",".join(tokens.values)), tokens.codes)


def _floats(data: np.ndarray, starts: np.ndarray, stops: np.ndarray, integers: np.ndarray) -> np.ndarray:
    # The bits of any float but 0 make a larger integer than 15 digits can.
    numbers = np.where((integers > -(2**52)) & (integers < 2**52), integers, integers.view(np.float64))
    if len(long := np.flatnonzero(np.isnan(numbers))):
        numbers[long] = _parsed_by_arrow(data, starts[long], stops[long])
    return numbers


def _parsed_by_arrow(data: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    offsets, text = np.empty(len(starts) + 1, np.int64), np.empty((stops - starts).sum(), np.uint8)
    scanner.gather(data, starts, stops, offsets, text)
    tokens = pa.Array.from_buffers(pa.large_binary(), len(starts), [None, pa.py_buffer(offsets), pa.py_buffer(text)])
    return from_arrow(tokens.cast(pa.float64()), np.float64)
