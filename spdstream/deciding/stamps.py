"""The ids and times that a process gives its records."""

import itertools
import os
import threading
import time

from spdstream.deciding import forks

_LONGEST_STEP_BACK = 60_000_000  # microseconds; a clock that goes back by more was wrong, and is followed


class _Stamps:
    def __init__(self) -> None:
        self._latest = 0
        self.renew()

    def renew(self) -> None:
        self._prefix = os.urandom(8).hex()
        self._counter = itertools.count()
        self._lock = threading.RLock()

    def new_id(self) -> str:
        return f"{self._prefix}-{next(self._counter):x}"

    def now(self) -> float:
        """Seconds since 1970. Each is at least a microsecond after the last, as the ledger orders records by time."""
        with self._lock:
            clock = round(time.time() * 1e6)
            self._latest = self._latest + 1 if 0 <= self._latest - clock < _LONGEST_STEP_BACK else clock
            return self._latest / 1e6


_STAMPS = _Stamps()
new_id = _STAMPS.new_id
now = _STAMPS.now
forks.AFTER_FORK.append(_STAMPS.renew)
