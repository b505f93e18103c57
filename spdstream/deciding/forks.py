"""Notices a new process by its id. uWSGI forks in C, and so runs none of Python's hooks."""

import os
import random
import sys
import threading
from collections.abc import Callable

Hook = Callable[[], None]

AFTER_FORK: list[Hook] = []
WHEN_NOTICED_LATE: list[Hook] = [random.seed]  # at a fork that Python knows of, it reseeds by itself

_pid = os.getpid()
_locks: dict[int, threading.Lock] = {}  # by process, as a parent's lock may be held at the fork


def is_unnoticed() -> bool:
    return os.getpid() != _pid


def notice() -> None:
    """Call this before using anything that belongs to one process."""
    if os.getpid() != _pid:
        _run(AFTER_FORK + WHEN_NOTICED_LATE)


def is_uwsgi_master() -> bool:
    """It forks without taking the GIL, so a worker hangs for good if a thread of ours holds that at the time."""
    master_pid = getattr(sys.modules.get("uwsgi"), "masterpid", None)
    return master_pid is not None and master_pid() == os.getpid()


def _run(hooks: list[Hook]) -> None:
    global _pid
    with _locks.setdefault(os.getpid(), threading.Lock()):
        if is_unnoticed():
            for hook in hooks:
                hook()
            _pid = os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _run(AFTER_FORK))
