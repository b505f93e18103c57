"""Spreads pieces of numerical work over the cores. The pieces are fixed, so no result depends on how many there are."""

import contextvars
import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_MOST_BY_DEFAULT = 8  # more wait for the memory and the interpreter's lock
_LEAST_PIECES = 4
_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def available_cores() -> int:
    """Those that this process may use, within its container's quota and any limit set for numerical libraries."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    with suppress(OSError, ValueError):  # there is no container, or its quota is "max"
        quota, period = map(int, _QUOTA.read_text().split())
        limits.append(math.ceil(quota / period))
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        if (text := os.environ.get(name, "")).isdecimal() and int(text):
            limits.append(int(text))
    return min(*limits, _MOST_BY_DEFAULT)


class Cores:
    """`most` is what the user allows, or None for all that are available. A `busy` service keeps to one."""

    def __init__(self) -> None:
        self.most: int | None = None
        self.busy = False
        self.available = available_cores()

    @property
    def threads(self) -> int:
        return 1 if self.busy else self.most or self.available


CORES = Cores()


def in_parallel(work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> Iterator[Result]:
    """Like `map`. Only a few results are held at a time."""
    if len(pieces) < _LEAST_PIECES or (threads := CORES.threads) == 1:
        yield from map(work, pieces)
        return
    with ThreadPoolExecutor(threads, "spdstream-piece") as pool:
        begun: deque[Future[Result]] = deque()
        for piece in pieces:
            begun.append(pool.submit(contextvars.copy_context().run, work, piece))  # with numpy's error state
            if len(begun) > 2 * threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
