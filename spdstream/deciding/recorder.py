"""Sends records in the background, so that deciding never waits for the network."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from spdstream.deciding import exits

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.1
_RETRY_SECONDS = 1.0
_BATCH_BYTES = 1 << 20


class TooLarge(Exception):
    """The receiver takes no batch of this size."""


class Recorder:
    """`send` stores a batch or raises. A batch may be sent twice, which ids make harmless.

    At most `capacity` records wait. Newer ones are then dropped, and counted in `lost`.
    """

    def __init__(self, send: Callable[[list[bytes]], None], capacity: int = 100_000) -> None:
        self._send, self._capacity = send, capacity
        self._waiting: deque[bytes] = deque()
        self._sending, self._counting, self._closed = threading.Lock(), threading.Lock(), threading.Event()
        self._started = self._watching = self._ending = False
        self.lost = 0
        self.trouble: str | None = None
        exits.OPEN.add(self)

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def add(self, record: bytes) -> None:
        if not self._watching:
            self._start()
        if len(self._waiting) < self._capacity:
            self._waiting.append(record)
        else:
            self.lose(1, "the buffer is closed or full")
        if self._ending:
            self.end()

    def lose(self, records: int, why: str) -> None:
        with self._counting:
            before, self.lost = self.lost, self.lost + records
        if len(str(before)) < len(str(self.lost)) or (records and not before):  # at 1, 10, 100 and so on
            log.warning("%d records of decisions and outcomes were lost so far: %s", self.lost, why)

    def flush(self, seconds: float) -> bool:
        """Whether everything that waited was stored in time."""
        deadline = time.monotonic() + seconds
        while not self._send_some(is_flush=True):
            if time.monotonic() + _PAUSE_SECONDS > deadline:
                return False
            time.sleep(_PAUSE_SECONDS)
        return True

    def close(self, seconds: float = exits.LAST_SECONDS) -> None:
        self._closed.set()
        exits.OPEN.discard(self)
        if self._capacity and not self.flush(seconds):
            with self._sending:
                self.lose(len(self._waiting), f"they were still unsent at closing: {self.trouble}")
                self._waiting.clear()
        self._capacity = 0

    def end(self) -> None:
        """The process is ending. Its threads and exit handlers may yet add records, which then go at once."""
        self._ending = True
        if self._capacity and not self.flush(exits.LAST_SECONDS):
            self.close(0)

    def _start(self) -> None:
        with self._counting:
            self._watching = exits.watch_worker()
            if not self._started:
                self._started = True
                with suppress(RuntimeError):  # from Python 3.12, no thread starts once the interpreter is ending
                    threading.Thread(target=self._work, name="spdstream-recorder", daemon=True).start()

    def _work(self) -> None:
        while not self._closed.wait(_RETRY_SECONDS if self.trouble else _PAUSE_SECONDS):
            self._send_some()

    def _send_some(self, is_flush: bool = False) -> bool:
        """Whether all that waited at first has gone."""
        with self._sending:
            try:
                self._send_waiting()
                self._send_reports(is_flush)
            except Exception as error:
                if self.trouble is None:
                    log.warning("records wait: %s", error)
                self.trouble = str(error)
                return False
            self.trouble = None
        return True

    def _send_waiting(self) -> None:
        left = most = len(self._waiting)
        while left:
            batch = self._take(min(left, most))
            try:
                self._send(batch)
            except TooLarge:
                if len(batch) > 1:
                    self._waiting.extendleft(reversed(batch))
                    most = len(batch) // 2
                    continue
                self.lose(1, "one is larger than the server's max_request_bytes")  # it would block the rest
                most = left
            except BaseException:
                self._waiting.extendleft(reversed(batch))
                raise
            left -= len(batch)

    def _take(self, most: int) -> list[bytes]:
        batch: list[bytes] = []
        size = 0
        while len(batch) < most and size < _BATCH_BYTES:
            batch.append(self._waiting.popleft())
            size += len(batch[-1])
        return batch

    def _send_reports(self, is_flush: bool) -> None:
        """For a subclass that has more to tell than records."""
