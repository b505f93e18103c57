"""Works through long arrays in pieces that fit in the cache, on several cores."""

from collections import deque
from collections.abc import Callable

import numpy as np

from spdstream.runtime.threads import in_parallel

CHUNK = 2048  # rows whose basis functions fit in the cache
LONG_CHUNK = 8 * CHUNK  # for work that reads each number once


def chunks(rows: int, size: int = CHUNK) -> list[slice]:
    return [slice(start, start + size) for start in range(0, max(rows, 1), size)]


def chunked(function: Callable[..., np.ndarray], *arrays: np.ndarray, size: int = CHUNK) -> np.ndarray:
    """`function(*arrays)`, without holding its intermediate results for all rows at once."""
    first = function(*(array[:size] for array in arrays))
    if len(arrays[0]) <= size:
        return first
    result = np.empty((len(arrays[0]), *first.shape[1:]), first.dtype)
    result[:size] = first

    def fill(part: slice) -> None:
        result[part] = function(*(array[part] for array in arrays))

    deque(in_parallel(fill, chunks(len(result), size)[1:]), maxlen=0)
    return result


def summed(function: Callable[[slice], np.ndarray], rows: int, size: int = CHUNK) -> np.ndarray:
    """The sum of `function` over the chunks of so many rows, in double precision."""
    pieces = in_parallel(function, chunks(rows, size))
    total = next(pieces).astype(float)
    for piece in pieces:
        total += piece
    return total


def gram_of(matrix: Callable[[slice], np.ndarray], rows: int) -> np.ndarray:
    """XᵀX, where `matrix` gives some rows of X."""
    return summed(lambda part: (some := matrix(part)).T @ some, rows)
