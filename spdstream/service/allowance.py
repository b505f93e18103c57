"""Spaces out routine writes, so that a trickle of records does not have a large state rewritten in every cycle."""

import time
from collections.abc import Callable

_BYTES_A_CYCLE = 150_000
_BYTES_A_RECORD = 2_000
_LONGEST_WAIT = 600.0  # seconds
_SPARE_WRITES = 2  # so that the last records of a backlog do not wait


class Allowance:
    """Cycles and records earn bytes. A write may overdraw them, and the next then waits until that is made good."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._balance = 0
        self._spent_at = clock()
        self._last_sizes: dict[str, int] = {}

    @property
    def is_overdrawn(self) -> bool:
        return self._balance < 0

    def earn(self, records: int) -> None:
        """For one cycle, in which so many records came."""
        self._balance += _BYTES_A_CYCLE + _BYTES_A_RECORD * records
        if self._clock() >= self._spent_at + _LONGEST_WAIT:
            self._balance = max(self._balance, 0)

    def spend(self, kind: str, size: int) -> None:
        """Only what recurs is charged. One large write, as after a relearning, holds nothing up."""
        charge = min(size, self._last_sizes.get(kind, 0))
        self._last_sizes[kind] = size
        self._balance = min(self._balance - charge, _SPARE_WRITES * max(self._last_sizes.values()))
        self._spent_at = self._clock()
