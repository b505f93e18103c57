"""The Matérn-3/2 kernel, (1 + r) exp(−r)."""

import numpy as np

from spdstream.runtime.compiled import kernel

_FARTHEST = np.float32(80)  # exp(−80) is still a normal number in single precision
_LOG_2 = np.float32(np.log(2))
_SERIES = tuple(np.float32(1 / factorial) for factorial in (5040, 720, 120, 24, 6, 2, 1, 1))


def matern(distances: np.ndarray) -> np.ndarray:
    return (1 + distances) * np.exp(-distances)


@kernel
def matern_of_squares(cells: np.ndarray) -> None:
    """In place, from squared distances in single precision. The exponential is spelt out, so that it is vectorized."""
    for place in range(len(cells)):
        distance = min(np.sqrt(abs(cells[place])), _FARTHEST)
        halvings = np.int32(distance * (np.float32(1) / _LOG_2) + np.float32(0.5))
        rest = np.float32(halvings) * _LOG_2 - distance
        series = np.float32(0)
        for coefficient in _SERIES:
            series = series * rest + coefficient
        cells[place] = (np.float32(1) + distance) * series * np.int32((127 - halvings) << 23).view(np.float32)
