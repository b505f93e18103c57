"""Lets other threads have work done on the learner's."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from spdstream.runtime.background import Stopped
from spdstream.service.protocols import Unavailable

Result = TypeVar("Result")


class Commands:
    def __init__(self) -> None:
        self._waiting: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self.closed = threading.Event()

    def submit(self, command: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        self._waiting.put((command, future))
        return future

    def call(self, command: Callable[[], Result]) -> Result:
        """Waits for the result."""
        future = self.submit(command)
        while not wait([future], 0.1).done:
            if self.closed.is_set():
                raise Stopped
        return future.result()

    def run(self) -> bool:
        """On the learner's thread. Returns whether there were any."""
        any_ran = False
        while not self._waiting.empty():
            command, future = self._waiting.get()
            if future.set_running_or_notify_cancel():
                any_ran = True
                try:
                    future.set_result(command())
                except (Unavailable, OSError) as error:
                    future.set_exception(error)
        return any_ran
