"""Keeps glibc from returning each batch's buffers to the system, only to fault them in again for the next."""

import ctypes
import platform
import sys
import threading

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8  # from malloc.h
# One arena, because trimming does not reach the top of the others.
_OPTIONS = {_M_TRIM_THRESHOLD: 64 << 20, _M_TOP_PAD: 64 << 20, _M_MMAP_THRESHOLD: 16 << 20, _M_ARENA_MAX: 1}
_TRIM_EVERY = 10.0


def release_freed_memory() -> None:
    if arrow := getattr(sys.modules.get("pyarrow"), "default_memory_pool", None):  # it has an allocator of its own
        arrow().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))


def reuse_freed_memory(stop: threading.Event) -> None:
    """What is free still goes back every few seconds, so that one busy moment does not set the size for ever."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    for option, value in _OPTIONS.items():
        libc.mallopt(option, value)

    def trim() -> None:
        while not stop.wait(_TRIM_EVERY):
            release_freed_memory()

    threading.Thread(target=trim, name="trim", daemon=True).start()
