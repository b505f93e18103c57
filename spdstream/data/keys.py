"""Ids as 64-bit keys, so that compiled code can tell units and records apart. The key 0 stands for no id.

Among a million ids, the chance that the next one shares a key with any is one in 2 × 10¹³. Checkpoints hold keys,
so the hash must never change.
"""

from collections.abc import Sequence

import numpy as np

from spdstream.runtime.compiled import eight_bytes, inlined, kernel

_MINUS, _ZERO = b"-0"


@inlined
def _scrambled(word: int) -> int:
    """SplitMix64's step."""
    bits = np.uint64(word) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@inlined
def word_at(data: np.ndarray, start: int, stop: int) -> int:
    """Up to eight bytes from `start`, with zeros from `stop` on."""
    if start < stop and start + 8 <= len(data):
        return eight_bytes(data, start) & (-1 if stop - start >= 8 else (1 << 8 * (stop - start)) - 1)
    word = 0
    for place in range(start, stop):
        word |= np.int64(data[place]) << 8 * (place - start)  # type: ignore[assignment]
    return word


@inlined
def span_key(data: np.ndarray, start: int, stop: int) -> int:
    key = _scrambled(stop - start)
    for place in range(start, stop + 1, 8):
        key = _scrambled(key ^ word_at(data, place, stop))
    return key + (key == 0)


@kernel
def _of_spans(data: np.ndarray, lengths: np.ndarray, keys: np.ndarray) -> None:
    start = 0
    for row, length in enumerate(lengths):
        keys[row], start = span_key(data, start, start + length) if length else 0, start + length


@kernel
def _of_integers(numbers: np.ndarray, digits: np.ndarray, keys: np.ndarray) -> None:
    for row, number in enumerate(numbers):
        place, rest = 20, np.uint64(abs(number))
        while place == 20 or rest:
            place -= 1
            digits[place], rest = _ZERO + np.int64(rest % np.uint64(10)), rest // np.uint64(10)
        if number < 0:
            place -= 1
            digits[place] = _MINUS
        keys[row] = span_key(digits, place, 20)


@kernel
def _within(scopes: np.ndarray, names: np.ndarray, keys: np.ndarray) -> None:
    for row, name in enumerate(names):
        keys[row] = _scrambled(_scrambled(scopes[row]) ^ name) if name else 0


def keys_of_texts(texts: Sequence[str]) -> np.ndarray:
    """An empty text is no id.

    >>> keys_of_texts(["42", ""]).tolist() == [*keys_of_integers(np.array([42])), 0]
    True
    """
    whole, keys = "".join(texts), np.empty(len(texts), np.int64)
    sizes = map(len, texts if whole.isascii() else (text.encode(errors="surrogatepass") for text in texts))
    data = np.frombuffer(whole.encode(errors="surrogatepass"), np.uint8)
    _of_spans(data, np.fromiter(sizes, np.int64, len(texts)), keys)
    return keys


def keys_of_integers(numbers: np.ndarray) -> np.ndarray:
    """The keys of their decimal texts."""
    keys = np.empty(len(numbers), np.int64)
    _of_integers(np.require(numbers, np.int64, ["C", "W"]), np.zeros(28, np.uint8), keys)
    return keys


def serials(times: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Numbers for decisions that do not depend on the order in which they were read."""
    return keys_within(np.ascontiguousarray(times).view(np.int64), units).view(np.uint64) >> np.uint64(11)


def keys_within(scopes: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Keys for names that are only unique within their scope, such as a unit."""
    keys = np.empty(len(names), np.int64)
    _within(np.require(scopes, np.int64, ["C", "W"]), np.require(names, np.int64, ["C", "W"]), keys)
    return keys
