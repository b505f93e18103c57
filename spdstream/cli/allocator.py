"""Keeps glibc from returning each batch's buffers to the system, only to fault them in again for the next."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # from malloc.h


def keep_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        for option, size in ((_M_TRIM_THRESHOLD, 64 << 20), (_M_TOP_PAD, 64 << 20), (_M_MMAP_THRESHOLD, 16 << 20)):
            set_option(option, size)
