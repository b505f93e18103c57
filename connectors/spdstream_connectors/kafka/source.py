"""Reads every partition of some topics, from offsets that the checkpoint keeps."""

import logging
import queue
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

import numpy as np
from kafka import TopicPartition
from kafka.errors import KafkaError, OffsetOutOfRangeError
from kafka.structs import OffsetAndMetadata

from spdstream.service.protocols import Position, Records, Stream, Values
from spdstream_connectors.kafka.batches import Cut
from spdstream_connectors.kafka.cluster import TIMEOUT_MS, Cluster, close_quietly, describe, in_background
from spdstream_connectors.kafka.whole_batches import take_whole_batches

log = logging.getLogger(__name__)

_SURVEY_EVERY = 1.0
_RETRY_SECONDS = 1.0
_NOTHING = (Values.of([]), np.empty(0, np.int64))


class KafkaSource:
    """Partitions are assigned by hand: two learners in one group would each learn half, and say nothing.

    A thread fetches ahead into a short queue. After any error it starts over with new clients, because
    kafka-python's consumer cannot be trusted once unpacking has raised.
    """

    def __init__(self, cluster: Cluster, topics: Sequence[str], group: str | None = None, fast: bool = True) -> None:
        self.trouble: str | None = None
        self._cluster, self._topics, self._group, self._fast = (cluster, list(dict.fromkeys(topics)), group, fast)
        self._queue: queue.Queue[Records] = queue.Queue(4)
        self._stop = threading.Event()
        self._fetched: dict[Stream, Position] = {}
        self._ends: dict[Stream, Position] | None = None
        self._to_commit: Mapping[Stream, Position] = {}
        self._thread: threading.Thread | None = None

    def start(self, positions: Mapping[Stream, Position]) -> None:
        self._fetched = dict(positions)
        self._thread = in_background("kafka-source", self._work)

    def poll(self) -> list[Records]:
        with suppress(queue.Empty):
            return [self._queue.get_nowait()]
        if self._thread and not self._thread.is_alive():
            raise RuntimeError("the thread that reads Kafka has died")
        return []

    def lag(self, positions: Mapping[Stream, Position]) -> dict[Stream, int] | None:
        if (ends := self._ends) is None:
            return None
        read = {stream: positions.get(stream, ("", 0)) for stream in ends}
        return {
            stream: max(end.offset - (read[stream][1] if read[stream][0] == end.identity else 0), 0)
            for stream, end in ends.items()
        }

    def checkpointed(self, latest: Mapping[Stream, Position], previous: Mapping[Stream, Position]) -> None:
        self._to_commit = latest

    def close(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join(3)

    def _work(self) -> None:
        while not self._stop.is_set():
            admin = consumer = None
            try:
                admin, consumer = self._cluster.admin(), self._cluster.consumer()
                if self._fast:
                    take_whole_batches(consumer)
                self._read(admin, consumer)
            except Exception as error:
                self._report(self._cluster.explain(error))
                self._stop.wait(_RETRY_SECONDS)
            finally:
                close_quietly(consumer, admin)

    def _read(self, admin: Any, consumer: Any) -> None:
        topics: dict[str, tuple[str, int] | None] = {}
        surveyed = -_SURVEY_EVERY
        committed: Mapping[Stream, Position] | None = None
        while not self._stop.is_set():
            polled = {}
            if consumer.assignment():
                try:
                    polled = consumer.poll(250)
                except OffsetOutOfRangeError:
                    return  # assigning anew finds out why
            elif topics:
                self._stop.wait(0.25)
            due = time.monotonic() >= surveyed + _SURVEY_EVERY
            # Asked after the fetch: if the id still holds now, the records were from that topic.
            if (polled or due) and (now := describe(admin, self._topics)) != topics:
                if consumer.assignment():
                    return  # a new consumer has no stale metadata, sessions or fetches
                topics, due = now, True
                self._assign(consumer, topics)
            for partition, items in polled.items():
                for values, offsets, after in _runs(items):
                    self._deliver(Stream(*partition), values, offsets, after)
            if due:
                self._survey(consumer, topics)
                surveyed = time.monotonic()
            if self._to_commit is not committed:
                committed = self._commit(admin)
        if self._to_commit is not committed:
            self._commit(admin)

    def _assign(self, consumer: Any, topics: dict[str, tuple[str, int] | None]) -> None:
        identities = {
            TopicPartition(name, partition): found[0]
            for name, found in topics.items()
            if found
            for partition in range(found[1])
        }
        if not identities:
            return
        partitions = list(identities)
        consumer.assign(partitions)
        oldest, ends = (
            consumer.beginning_offsets(partitions, TIMEOUT_MS),
            consumer.end_offsets(partitions, TIMEOUT_MS),
        )
        self._ends = {Stream(*key): Position(identity, ends[key]) for key, identity in identities.items()}
        for partition, identity in identities.items():
            stream, first = Stream(*partition), oldest[partition]
            stored, offset, missed = self._fetched.get(stream), first, 0
            where = f"{stream.topic}[{stream.partition}]"
            if stored is None:
                pass
            elif stored.identity != identity:
                log.warning("%s was deleted and made again; reading it from its start", where)
            elif stored.offset < first:
                missed = first - stored.offset
                log.warning("%s: %d records aged out before they were read; going on from the oldest", where, missed)
            elif stored.offset > ends[partition] and self._is_past_the_log(partition, stored.offset):
                offset = ends[partition]
                log.warning("%s lost records that were already learned; going on from its end", where)
            else:
                offset = stored.offset
            consumer.seek(partition, offset)
            if stored != (identity, offset):
                self._fetched[stream] = Position(identity, offset)
                self._deliver(stream, *_NOTHING, offset, missed)

    def _is_past_the_log(self, partition: TopicPartition, offset: int) -> bool:
        """A leader that has just started reports a low end for a moment. Only a refused fetch is proof."""
        consumer = self._cluster.consumer()
        try:
            consumer.assign([partition])
            consumer.seek(partition, offset)
            consumer.poll(2000, max_records=1)
            return False
        except OffsetOutOfRangeError:
            return True
        finally:
            close_quietly(consumer)

    def _survey(self, consumer: Any, topics: dict[str, tuple[str, int] | None]) -> None:
        partitions = list(consumer.assignment())
        ends = consumer.end_offsets(partitions, TIMEOUT_MS) if partitions else {}
        for partition in partitions:
            # Read record by record, markers and aborted records move the position and show nothing.
            position = consumer.position(partition, TIMEOUT_MS)
            if position is not None and position > self._fetched[Stream(*partition)].offset:
                self._deliver(Stream(*partition), *_NOTHING, position)
        self._ends = {Stream(*key): Position(self._fetched[Stream(*key)].identity, end) for key, end in ends.items()}
        absent = [name for name, found in topics.items() if found is None]
        self._report(f"waiting for the topic {', '.join(absent)} to be created" if absent else None)

    def _deliver(self, stream: Stream, values: Values, offsets: np.ndarray, after: int, missed: int = 0) -> None:
        position = self._fetched[stream] = Position(self._fetched[stream].identity, after)
        while not self._stop.is_set():
            with suppress(queue.Full):
                return self._queue.put(Records(stream, values, offsets, position, missed), timeout=0.2)
        return None

    def _commit(self, admin: Any) -> Mapping[Stream, Position]:
        """Only for the usual lag tools: these offsets are never read back."""
        positions = self._to_commit
        offsets = {
            TopicPartition(*stream): OffsetAndMetadata(position.offset, "", -1)
            for stream, position in positions.items()
            if stream.topic in self._topics
        }
        if self._group and offsets:
            try:
                admin.alter_group_offsets(self._group, offsets)
            except KafkaError as error:
                log.debug("offsets were not committed to the group: %s", error)
        return positions

    def _report(self, trouble: str | None) -> None:
        if trouble != self.trouble and not self._stop.is_set():
            log.log(logging.WARNING if trouble else logging.INFO, "%s", trouble or "reading from Kafka")
        self.trouble = trouble


def _runs(items: list[Any]) -> Iterator[tuple[Values, np.ndarray, int]]:
    """What `poll` gave for one partition, as values, their offsets and the offset after them."""
    for whole, run in groupby(items, lambda item: isinstance(item, Cut)):
        if whole:
            yield from (cut[:3] for cut in run)
        else:
            records = list(run)
            offsets = np.array([record.offset for record in records])
            yield Values.of([record.value for record in records]), offsets, records[-1].offset + 1
