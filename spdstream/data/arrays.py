"""Small helpers on arrays."""

import numpy as np


def grown(array: np.ndarray, length: int) -> np.ndarray:
    """`array` with zeroed rows added, up to `length`."""
    if len(array) >= length:
        return array
    larger = np.zeros((length, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def mixed(bits: np.ndarray) -> np.ndarray:
    """SplitMix64's finalizer: near integers give unrelated ones."""
    bits = bits.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
