"""Lets a process send its records before it ends, in each of the ways that `multiprocessing` ends one.

A forked worker leaves by `os._exit`, which skips `atexit`, and `with Pool()` ends its workers by SIGTERM.
"""

import atexit
import os
import signal
import sys
import threading
import time
import weakref
from typing import Any, Protocol

from spdstream.deciding import forks

LAST_SECONDS = 5.0


class Ending(Protocol):
    def end(self) -> None: ...


OPEN: weakref.WeakSet[Ending] = weakref.WeakSet()


@atexit.register
def _end_all() -> None:
    if forks.is_unnoticed():  # it holds only its parent's records
        return
    for one in list(OPEN):
        one.end()


class _Sigterm:
    """Ends the process as SIGTERM would have, once its records have gone.

    A thread does the work. Python runs a handler only when the main thread is free, and that may hold our locks.
    """

    def __init__(self) -> None:
        self._reading, self._writing = os.pipe()
        os.set_blocking(self._writing, False)
        if (other := signal.set_wakeup_fd(self._writing)) != -1:
            signal.set_wakeup_fd(other)
        threading.Thread(target=self._wait, name="spdstream-sigterm", daemon=True).start()
        signal.signal(signal.SIGTERM, self._handle)

    def undo(self) -> None:
        """In a forked child, whose signals would otherwise wake its parent's thread."""
        if (other := signal.set_wakeup_fd(-1)) != self._writing:
            signal.set_wakeup_fd(other)
        if signal.getsignal(signal.SIGTERM) == self._handle:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.close(self._reading)
        os.close(self._writing)

    def _handle(self, number: int, frame: Any) -> None:
        if signal.getsignal(signal.SIGTERM) == self._handle:  # a later handler that calls this one is in charge
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            os.write(self._writing, b"\0")  # something else may have taken over the wakeup descriptor

    def _wait(self) -> None:
        while not self._is_terminated(os.read(self._reading, 1)[0]):
            pass
        sending = threading.Thread(target=_end_all, daemon=True)
        sending.start()
        sending.join(LAST_SECONDS)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.2)
        os._exit(128 + signal.SIGTERM)  # the main thread is stuck, and has not put the default back

    def _is_terminated(self, number: int) -> bool:
        return number == 0 or (number == signal.SIGTERM and signal.getsignal(number) == self._handle)


_has_finalizer = False
_sigterm: _Sigterm | None = None


def watch_worker() -> bool:
    """Does nothing outside a worker of `multiprocessing`. False if it must be called again later."""
    global _has_finalizer, _sigterm
    if "multiprocessing" not in sys.modules:
        return True
    import multiprocessing.util

    if multiprocessing.parent_process() is None:
        # A new worker imports the main module before it knows its parent.
        return not getattr(multiprocessing.current_process(), "_inheriting", False)
    if not _has_finalizer:
        _has_finalizer = True
        multiprocessing.util.Finalize(None, _end_all, exitpriority=0)
    if threading.current_thread() is not threading.main_thread():
        return False
    if os.name == "posix" and _sigterm is None and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        _sigterm = _Sigterm()
    return True


def _start_afresh() -> None:
    """The parent sends what it holds."""
    global _has_finalizer, _sigterm
    OPEN.clear()
    if _sigterm is not None:
        _sigterm.undo()
    _has_finalizer, _sigterm = False, None


forks.AFTER_FORK.append(_start_afresh)
