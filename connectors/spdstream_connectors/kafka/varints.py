"""The zigzag numbers of Kafka's records."""

import numpy as np

from spdstream.runtime.compiled import inlined

FAILED = -1


@inlined
def varint(data: np.ndarray, place: int, end: int) -> tuple[int, int]:
    """A number and where it ends. A failure is passed on as a place of FAILED."""
    value = shift = 0
    while 0 <= place < end and shift < 64:
        byte = np.int64(data[np.uint64(place)])
        value |= (byte & 0x7F) << shift  # type: ignore[assignment]
        place, shift = place + 1, shift + 7
        if byte < 0x80:
            return ((value >> 1) & 0x7FFFFFFFFFFFFFFF) ^ -(value & 1), place
    return 0, FAILED
