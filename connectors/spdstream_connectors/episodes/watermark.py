"""The records' own clock."""

import math
from collections.abc import Collection

import numpy as np

from spdstream.runtime.storage import StateDict

_WITNESSES = 16  # two of this many records in a row must have reached a time


class Watermark:
    """One wild date moves nothing, because a stream's time takes two records. The clock is the latest time of any
    stream, held back by those with records still unread, so that on a replay no stream runs ahead of another.
    """

    def __init__(self) -> None:
        self._times: dict[str, float] = {}
        self._recent: dict[str, list[float]] = {}
        self._stream = ""
        self._held_at = math.inf

    def read_from(self, stream: str, unread: Collection[str] | None) -> None:
        """`unread` is None while it is unknown which streams have more to read."""
        times = [self._times.get(other, -math.inf) for other in unread or () if other != stream]
        self._stream = stream
        self._held_at = -math.inf if unread is None else min(times, default=math.inf)

    def tick(self, times: np.ndarray) -> float:
        """Take note of some records' times, and return the clock."""
        recent = self._recent.get(self._stream, [])
        latest = np.concatenate([np.full(_WITNESSES - len(recent), -np.inf), recent, times])
        self._recent[self._stream] = latest[-min(len(recent) + len(times), _WITNESSES) :].tolist()
        for span in (1, 2, 4, 8):  # leaves the latest of the sixteen before each record
            latest = np.maximum(latest[:-span], latest[span:])
        own = float(np.minimum(times, latest[:-1]).max(initial=self._times.get(self._stream, -math.inf)))
        if own > -math.inf:
            self._times[self._stream] = own
        return min(own, self._held_at)

    @property
    def held_back(self) -> bool:
        return self._held_at < math.inf

    @property
    def when_all_is_read(self) -> float:
        return max(self._times.values(), default=-math.inf)

    def dump(self) -> StateDict:
        return {"times": list(self._times.items()), "recent": list(self._recent.items())}

    def restore(self, tree: StateDict) -> None:
        self._times, self._recent = dict(tree["times"]), dict(tree["recent"])
