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


class RefusedForGood(Exception):
    """The receiver will never take this batch, though it may take parts of it."""


class NotNow(ConnectionError):
    """The receiver failed, and may have asked for a `pause` of some seconds."""

    def __init__(self, message: str, pause: float) -> None:
        super().__init__(message)
        self.pause = pause


class Recorder:
    """`send` stores a batch or raises. A batch may be sent twice, which ids make harmless.

    At most `capacity` records wait. Newer ones are then dropped, and counted in `lost`.
    """

    def __init__(self, send: Callable[[list[bytes]], object], capacity: int = 100_000) -> None:
        self._send, self._capacity = send, capacity
        self._waiting: deque[bytes] = deque()
        self._under_way: list[bytes] = []
        self._flushes: set[threading.Event] = set()  # each is set once all that waited before it has gone
        self._sending = threading.Lock()
        self._counting = threading.RLock()
        self._woken = threading.Event()
        self._worker: threading.Thread | None = None
        self._not_before = 0.0
        self._watching = self._ending = False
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
        """Whether everything that waited was stored in time. The worker sends, as a request may outlast `seconds`."""
        if not self._capacity:
            return True
        self._start()
        if self._worker is None:
            return self._send_some(is_flush=True)
        self._flushes.add(done := threading.Event())
        self._woken.set()
        try:
            return done.wait(min(max(seconds, _PAUSE_SECONDS), threading.TIMEOUT_MAX))
        finally:
            self._flushes.discard(done)

    def close(self, seconds: float = exits.LAST_SECONDS) -> None:
        exits.OPEN.discard(self)
        self._flush_at_last(seconds)
        self._give_up()

    def end(self) -> None:
        """The process is ending. Its threads and exit handlers may yet add records, which then go at once."""
        self._ending = True
        if not self._flush_at_last(exits.LAST_SECONDS):
            self._give_up()

    def _flush_at_last(self, seconds: float) -> bool:
        if self._not_before > time.monotonic() + seconds:  # one early try is better than a certain loss
            self._not_before = 0.0
        return self.flush(seconds)

    def _give_up(self) -> None:
        with self._counting:
            self._capacity = 0
            unsent = len(self._waiting) + len(self._under_way)
            self._waiting.clear()
            self._under_way = []
        self._woken.set()
        self.lose(unsent, f"they were still unsent at closing: {self.trouble or 'no answer came in time'}")

    def _start(self) -> None:
        with self._counting:
            self._watching = exits.watch_worker()
            if self._worker is None:
                worker = threading.Thread(target=self._work, name="spdstream-recorder", daemon=True)
                with suppress(RuntimeError):  # from Python 3.12, no thread starts once the interpreter is ending
                    worker.start()
                    self._worker = worker

    def _work(self) -> None:
        while self._capacity:
            self._woken.wait(_RETRY_SECONDS if self.trouble and not self._flushes else _PAUSE_SECONDS)
            self._woken.clear()
            flushes = self._flushes.copy()
            if self._capacity and time.monotonic() >= self._not_before and self._send_some(bool(flushes)):
                for done in flushes:
                    done.set()

    def _send_some(self, is_flush: bool) -> bool:
        """Whether all that waited at first has gone."""
        with self._sending:
            try:
                self._send_waiting()
                self._send_reports(is_flush)
            except Exception as error:
                if isinstance(error, NotNow):
                    self._not_before = time.monotonic() + error.pause
                if self.trouble is None and self._capacity:
                    log.warning("records wait: %s", error)
                self.trouble = str(error)
                return False
            self.trouble = None
        return self._capacity > 0

    def _send_waiting(self) -> None:
        left = most = len(self._waiting)
        while batch := self._take(min(left, most)):
            try:
                self._send(batch)
            except RefusedForGood as error:
                if len(batch) > 1:
                    self._put_back()
                    most = len(batch) // 2
                    continue
                self.lose(len(self._under_way), str(error))  # it would block the rest
                most = left
            except BaseException:
                self._put_back()
                raise
            self._under_way = []
            left -= len(batch)

    def _take(self, most: int) -> list[bytes]:
        batch: list[bytes] = []
        size = 0
        with self._counting:
            while self._waiting and len(batch) < most and size < _BATCH_BYTES:
                batch.append(self._waiting.popleft())
                size += len(batch[-1])
            self._under_way = batch
        return batch

    def _put_back(self) -> None:
        with self._counting:
            self._waiting.extendleft(reversed(self._under_way))
            self._under_way = []

    def _send_reports(self, is_flush: bool) -> None:
        """For a subclass that has more to tell than records."""
