"""Long work on a thread of its own, which can be called off."""

import atexit
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
_LIMITING = threading.Lock()
_LIMITS: list[Any] = []


class Stopped(Exception):
    """The service is stopping, so the work is given up."""


class _CalledOff(BaseException):
    pass


@lru_cache(1)
def _blas(modules: int) -> Any:
    """Finding the libraries takes longer than a small job, and only an import loads another."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_core() -> Iterator[None]:
    """On a busy machine, linear algebra on several threads is many times slower than on one.

    The limit holds for the whole process, so it is lifted only when the last piece of work ends.
    """
    blas = _blas(len(sys.modules))
    with _LIMITING:
        _LIMITS.append(_LIMITS[0] if _LIMITS else _on_a_brief_thread(lambda: blas.limit(limits=1)))
    try:
        with blas.limit(limits=1):  # for MKL and OpenMP builds, whose limit is each thread's own
            yield
    finally:
        with _LIMITING:
            if (limit := _LIMITS.pop()) and not _LIMITS:
                _on_a_brief_thread(limit.restore_original_limits)


def _on_a_brief_thread(work: Callable[[], Result]) -> Result:
    """While the thread that set OpenBLAS's limit lives, threadpoolctl ignores every other thread's."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


class Job(Generic[Result]):
    """Runs `work`, which must often report the share that is done to the function that it is given."""

    def __init__(self, work: Callable[[Callable[[float], None]], Result]) -> None:
        self.progress = 0.0
        self._called_off = False
        self._result: Result
        self._error: BaseException | None = _CalledOff()  # stands if a fork leaves the thread behind
        self._thread = threading.Thread(target=self._run, args=[work], name="spdstream-background", daemon=True)
        _RUNNING.add(self)
        self._thread.start()

    def finished(self, seconds: float | None = 0) -> bool:
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def result(self) -> Result:
        """Waits, and raises what the work raised."""
        self._thread.join()
        if self._error is not None:
            raise self._error if isinstance(self._error, Exception) else RuntimeError("the work was called off")
        return self._result

    def call_off(self) -> None:
        self._called_off = True

    def _report(self, share: float) -> None:
        if self._called_off:
            raise _CalledOff
        self.progress = share

    def _run(self, work: Callable[[Callable[[float], None]], Result]) -> None:
        try:
            with one_core():
                self._result, self._error = work(self._report), None
        except (Exception, _CalledOff) as error:
            self._error = error


@atexit.register
def _stop_all() -> None:
    """A thread that is inside a numerical library when the interpreter ends can crash it."""
    for job in list(_RUNNING):
        job.call_off()
        job.finished(60)


_RUNNING: weakref.WeakSet[Job[Any]] = weakref.WeakSet()
