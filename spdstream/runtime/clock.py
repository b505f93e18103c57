"""The time, from something that a test can move."""

import time


class Clock:
    def now(self) -> float:
        """Seconds since 1970."""
        return time.time()

    def elapsed(self) -> float:
        """Seconds from some moment, which never go back."""
        return time.monotonic()
