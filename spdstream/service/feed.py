"""Hands the sources' records to the pipeline. A stream whose records must wait is paused, and the others go on."""

import time
from collections import deque
from collections.abc import Sequence

from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import Records, Source, TopicPartition, Unavailable

_RETRY_SECONDS = 1.0
_FLOOD = 50_000  # unread records; a flood then lasts until all are read
_FLOOD_LAPSES = 2.0  # seconds without a record, as when the broker has gone


class Feed:
    def __init__(self, pipeline: Pipeline, sources: Sequence[Source]) -> None:
        self._pipeline, self._sources = pipeline, sources
        self._ready: deque[Records] = deque()
        self._waiting: dict[TopicPartition, list[Records]] = {}
        self._causes: dict[TopicPartition, str] = {}
        self._retry_at = 0.0
        self._is_flooded = False

    @property
    def trouble(self) -> str | None:
        causes = self._causes.items()
        return next((f"records of {topic}[{partition}] wait: {why}" for (topic, partition), why in causes), None)

    @property
    def caught_up(self) -> bool:
        return self.unread() == []

    def unread(self) -> list[TopicPartition] | None:
        """The streams that have more records, or None while that is unknown."""
        lags = [source.lag(self._pipeline.positions) for source in self._sources]
        return None if None in lags else [stream for lag in lags for stream, size in (lag or {}).items() if size]

    def take_one_run(self) -> bool:
        """Whether there was one."""
        if not self._ready:
            if self._waiting and time.monotonic() >= self._retry_at:
                self._ready.extend(run for runs in self._waiting.values() for run in runs)
                self._waiting = {}
            self._ready.extend(run for source in self._sources for run in source.poll())
        while self._ready and (stream := self._ready[0].stream) in self._waiting:
            self._waiting[stream].append(self._ready.popleft())
        if not self._ready:
            return False
        run = self._ready.popleft()
        self._watch_for_flood()
        try:
            self._pipeline.take(run, self.unread())
            self._causes.pop(run.stream, None)
        except (Unavailable, OSError) as error:
            self._waiting[run.stream], self._causes[run.stream] = [run], str(error)
            self._retry_at = time.monotonic() + _RETRY_SECONDS
        for source in self._sources:
            source.pause(frozenset(self._causes))
        self._watch_for_flood()
        return True

    def _watch_for_flood(self) -> None:
        lags = (lag for source in self._sources for lag in (source.lag(self._pipeline.positions) or {}).items())
        unread = sum(size for stream, size in lags if stream not in self._causes)
        self._is_flooded = unread > (1 if self._is_flooded else _FLOOD)  # a partition without a leader counts as 1
        self._pipeline.training.learner.expect_more(_FLOOD_LAPSES * self._is_flooded)
