"""Cuts JSON files into records: JSON Lines, or arrays and objects laid out in any way."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from spdstream.data.limits import Limits, Refused
from spdstream.service.protocols import Values
from spdstream_connectors.decoding.envelopes import is_array_row, parse_json
from spdstream_connectors.files.text import Block

Lines = tuple[Values, np.ndarray]  # records, and the line that each begins on

_START = re.compile(rb'\s*(\{|\[\s*([\[\]{"0-9-]|true|false|$))')
_FLAT_OBJECT = rb'\{(?:[^\[\]{}"]++|"(?:[^"\\\n]++|\\.)*+")*+\}'
_TOKEN = re.compile(_FLAT_OBJECT + rb'|"(?:[^"\\\n]++|\\.)*+"?|[\[\]{}]|[^\s\[\]{},"]+')


def is_json(opening: Block) -> bool:
    return bool(_START.match(opening.data)) or _is_json_lines(opening)


def json_records(blocks: Iterator[Block], limits: Limits) -> Iterator[Lines]:
    first = next(blocks)
    return (_by_line if _is_json_lines(first) else _by_bracket)(itertools.chain([first], blocks), limits)


def _is_json_lines(opening: Block) -> bool:
    """By a majority, so that one broken line cannot make the file pass for something else."""
    lines = [line for line in opening.data[:100_000].split(b"\n")[:20] if line.strip()]
    return 2 * sum(map(_is_one_record, lines)) > len(lines) and not lines[0].rstrip().endswith((b"[", b"{", b","))


def _is_one_record(line: bytes) -> bool:
    try:
        document = parse_json(line)
    except Refused:
        return line.strip().startswith(b"{") and line.strip().endswith(b"}") and b"}{" not in line
    return type(document) is dict or is_array_row(document)


def _by_line(blocks: Iterator[Block], limits: Limits) -> Iterator[Lines]:
    held = b""
    for data, first_line in blocks:
        if not data.endswith(b"\n"):
            held = (held + data)[: limits.max_record_bytes + 1]  # enough to be refused
            continue
        data, held = held + data, b""
        raw = np.frombuffer(data, np.uint8)
        stops = np.flatnonzero(raw == ord("\n"))
        starts = np.append(0, stops[:-1] + 1)
        used = stops > starts
        for line in np.flatnonzero(used & (raw[starts] <= ord(" "))).tolist():
            used[line] = bool(data[starts[line] : stops[line]].strip())
        yield Values(data, starts[used], (stops - starts)[used]), first_line + np.flatnonzero(used)


def _by_bracket(blocks: Iterator[Block], limits: Limits) -> Iterator[Lines]:
    """A record is an element of an outermost array, or else an outermost value."""
    held, line, in_array = b"", 1, False
    for block in blocks:
        data, depth, start, used = held + block.data, 0, 0, 0
        spans: list[tuple[int, int]] = []
        for token in _TOKEN.finditer(data):
            text = token[0]
            if token.end() == len(data):  # a long line was cut, perhaps inside this token
                break
            if depth == 0:
                start = token.start()
                if text == (b"]" if in_array else b"["):
                    in_array, used = not in_array, token.end()
                    continue
            depth = max(depth + (text in (b"[", b"{")) - (text in (b"]", b"}")), 0)
            if depth == 0:
                spans.append((start, used := token.end()))
        starts, stops = np.array(spans, np.int64).reshape(-1, 2).T.copy()
        breaks = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        yield Values(data, starts, stops - starts), line + np.searchsorted(breaks, starts)
        held = data[used:].lstrip(b", \t\n")
        line += data.count(b"\n", 0, len(data) - len(held))
        if len(held) > limits.max_record_bytes:
            raise ValueError(f"line {line}: {limits.exceeded('max_record_bytes', 'a JSON value')}")
    if held or in_array:
        raise ValueError(f"line {line}: the JSON is cut short: a bracket is never closed")
