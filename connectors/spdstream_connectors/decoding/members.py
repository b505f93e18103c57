"""Copies one member out of many JSON objects, as the text that it was written as."""

import numpy as np
import pyarrow as pa

from spdstream.runtime.compiled import kernel, nonnegative
from spdstream.service.protocols import Values
from spdstream_connectors.mapping.arrow import texts_of_spans

_QUOTE, _BACKSLASH, _COLON, _COMMA, _SPACE, _OPENS, _CLOSES = b'"\\:, {}'


def member_texts(values: Values, name: str) -> pa.Array | None:
    """The values must be valid JSON objects. None if any lacks the member, or spells its name with escapes."""
    data, spans = np.frombuffer(values.buffer, np.uint8), np.zeros((2, len(values)), np.int64)
    _find(data, values.starts, values.lengths, np.frombuffer(name.encode(), np.uint8), spans[0], spans[1])
    return texts_of_spans(data, *spans) if spans[1].all() else None


@kernel
def _find(
    data: np.ndarray, records: np.ndarray, lengths: np.ndarray, name: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> None:
    for row, first in enumerate(records):
        place, depth, is_name = first, 0, False
        while place < first + lengths[row] and not stops[row]:
            byte, place = data[nonnegative(place)], place + 1
            if byte == _QUOTE:
                text = place
                while data[nonnegative(place)] != _QUOTE:
                    place += 1 + (data[nonnegative(place)] == _BACKSLASH)
                is_name = depth == 1 and place - text == len(name)
                for letter in range(len(name) if is_name else 0):
                    is_name &= data[nonnegative(text + letter)] == name[letter]
                place += 1
            elif byte == _COLON and is_name and depth == 1:
                while data[nonnegative(place)] <= _SPACE:
                    place += 1
                starts[row] = place
            elif depth == 1 and starts[row] and ((byte == _COMMA) | (byte == _CLOSES)):
                stops[row] = place - 1
            else:  # a bracket differs from its brace in one bit
                depth += (byte | 32 == _OPENS) - (byte | 32 == _CLOSES)
