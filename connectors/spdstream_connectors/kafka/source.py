"""Reads every partition of some topics, from offsets that the checkpoint keeps."""

import logging
import queue
import threading
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from kafka import TopicPartition as KafkaPartition
from kafka.errors import LogTruncationError, OffsetOutOfRangeError, TopicAuthorizationFailedError
from kafka.protocol.consumer import IsolationLevel, OffsetSpec

from spdstream.service.protocols import Held, Position, Records, TopicPartition, Values
from spdstream_connectors.kafka.batches import Fetched, cuts_in
from spdstream_connectors.kafka.cluster import (
    FETCH_BYTES,
    FETCH_TIMEOUT_MS,
    Cluster,
    Described,
    close_quietly,
    describe,
    in_background,
)
from spdstream_connectors.kafka.group_offsets import GroupOffsets
from spdstream_connectors.kafka.resuming import UNDECIDED, Partition, Resumed, cut_back, resumed
from spdstream_connectors.kafka.trail import after_reading, already_read
from spdstream_connectors.kafka.whole_batches import seek_with_epoch, take_whole_batches

log = logging.getLogger(__name__)

Topics = dict[str, Described | None]

_SURVEY_EVERY = 1.0
_RETRY_SECONDS = 1.0
_FORBIDDEN_SECONDS = 15.0
_SMALLEST_FETCH = 1 << 16


class KafkaSource:
    """Partitions are assigned by hand: two learners in one group would each learn half, and say nothing.

    A thread fetches ahead into a short queue. After any error or change of leaders it starts over with new clients,
    because kafka-python's consumer cannot be trusted once unpacking has raised.
    """

    def __init__(self, cluster: Cluster, topics: Sequence[str], group: str | None = None, fast: bool = True) -> None:
        self.trouble: str | None = None
        self._cluster, self._topics, self._fast = cluster, list(dict.fromkeys(topics)), fast
        self._group = GroupOffsets(cluster, group) if group else None
        self._queue: queue.Queue[Records] = queue.Queue(4)
        self._stop = threading.Event()
        self._fetched: dict[TopicPartition, Position] = {}
        self._ends: dict[TopicPartition, Position] | None = None
        self._leaderless: list[TopicPartition] = []
        self._forbidden: dict[str, float] = {}  # until when
        self._held: dict[TopicPartition, tuple[int, int, float]] = {}  # from which offset, how many, and since when
        self._paused: Collection[TopicPartition] = ()
        self._fetch_bytes = FETCH_BYTES
        self._thread: threading.Thread | None = None

    def start(self, positions: Mapping[TopicPartition, Position]) -> None:
        self._fetched = dict(positions)
        self._thread = in_background("kafka-source", self._work)

    def poll(self) -> list[Records]:
        with suppress(queue.Empty):
            return [self._queue.get_nowait()]
        if self._thread and not self._thread.is_alive():
            raise RuntimeError("the thread that reads Kafka has died")
        return []

    def lag(self, positions: Mapping[TopicPartition, Position]) -> dict[TopicPartition, int] | None:
        """A partition without a leader counts as one record behind, so that joins wait for it."""
        if (ends := self._ends) is None:
            return None
        read = {stream: positions.get(stream, Position("", 0)) for stream in ends}
        return dict.fromkeys(self._leaderless, 1) | {
            stream: max(end.offset - (read[stream].offset if read[stream].identity == end.identity else 0), 0)
            for stream, end in ends.items()
        }

    def held(self) -> Mapping[TopicPartition, Held]:
        return {stream: Held(size, time.monotonic() - since) for stream, (_, size, since) in self._held.items()}

    def pause(self, streams: Collection[TopicPartition]) -> None:
        self._paused = streams

    def checkpointed(
        self, latest: Mapping[TopicPartition, Position], previous: Mapping[TopicPartition, Position]
    ) -> None:
        if self._group:
            self._group.commit({stream: at for stream, at in latest.items() if stream in (self._ends or ())})

    def close(self) -> None:
        self._stop.set()
        if self._group:
            self._group.close()
        if self._thread:
            self._thread.join(1)

    def _work(self) -> None:
        while not self._stop.is_set():
            admin = consumer = None
            try:
                admin = self._cluster.admin()
                consumer = self._cluster.consumer(self._fetch_bytes)
                if self._fast:
                    take_whole_batches(consumer)
                self._read(admin, consumer)
            except Exception as error:
                self._report(self._cluster.explain(error))
                self._stop.wait(_RETRY_SECONDS)
            finally:
                close_quietly(consumer, admin)

    def _read(self, admin: Any, consumer: Any) -> None:
        """Returns when it is time for new clients."""
        self._assign(admin, consumer, topics := self._describe(admin))
        try:
            self._follow(admin, consumer, topics)
        except OffsetOutOfRangeError:
            self._stop.wait(0.1)  # assigning anew finds out why
        except TopicAuthorizationFailedError as error:
            self._forbidden |= dict.fromkeys(error.args[0], time.monotonic() + _FORBIDDEN_SECONDS)
        except LogTruncationError as error:
            # An earlier topic's epoch means nothing in a new one.
            for partition, parting in error.divergent_offsets.items() if self._describe(admin) == topics else ():
                stream = TopicPartition(*partition)
                stored, unchecked = self._fetched[stream], Resumed(self._fetched[stream]._replace(epoch=-1))
                self._go_on(
                    stream, cut_back(partition, stored, parting.offset, parting.leader_epoch) if parting else unchecked
                )

    def _follow(self, admin: Any, consumer: Any, topics: Topics) -> None:
        surveyed, moved, behind = -_SURVEY_EVERY, time.monotonic(), False
        while not self._stop.is_set():
            polled = self._fetch(consumer)
            due = time.monotonic() >= surveyed + _SURVEY_EVERY
            # Asked after the fetch: if the id still holds now, the records were from that topic.
            if (polled or due) and self._describe(admin) != topics:
                return
            if any(self._fetched[TopicPartition(*partition)].known == UNDECIDED for partition in polled):
                return
            for partition, items in polled.items():
                for cut in cuts_in(items):
                    self._deliver_cut(TopicPartition(*partition), cut)
            if due:
                behind, surveyed = self._survey(admin, consumer, topics), time.monotonic()
            moved = time.monotonic() if polled or not behind else moved
            if time.monotonic() > moved + FETCH_TIMEOUT_MS / 1000:
                self._fetch_bytes = max(self._fetch_bytes // 8, _SMALLEST_FETCH)
                log.warning("no fetch has arrived in time; asking for %d bytes at a time", self._fetch_bytes)
                return

    def _fetch(self, consumer: Any) -> dict[Any, list[Any]]:
        if not (partitions := consumer.assignment()):
            self._stop.wait(0.25)
            return {}
        for partition in partitions:
            if (TopicPartition(*partition) in self._paused) != (partition in consumer.paused()):
                (consumer.pause if TopicPartition(*partition) in self._paused else consumer.resume)(partition)
        return consumer.poll(250)

    def _describe(self, admin: Any) -> Topics:
        """A topic that may be described but not read is taken as forbidden for a while."""
        barred = (name for name, until in self._forbidden.items() if until > time.monotonic())
        return describe(admin, self._topics) | dict.fromkeys(barred, Described(error=TopicAuthorizationFailedError))

    def _assign(self, admin: Any, consumer: Any, topics: Topics) -> None:
        described = {
            KafkaPartition(name, number): (found.identity, *leader)
            for name, found in topics.items()
            if found
            for number, leader in enumerate(found.leaders)
        }
        led = [partition for partition, (_, leader, _) in described.items() if leader >= 0]
        self._leaderless = [TopicPartition(*partition) for partition in described.keys() - led]
        firsts, ends = (_offsets(admin, led, end) for end in (OffsetSpec.EARLIEST, OffsetSpec.LATEST))
        places = {}
        for partition in led:
            identity, _, epoch = described[partition]
            now = Partition(partition, identity, epoch, firsts[partition], ends[partition])
            places[TopicPartition(*partition)] = resumed(
                self._cluster, now, self._stored(TopicPartition(*partition)), self._fast
            )
        # A topic that was made again meanwhile may have lent its offsets to the old one's id.
        if self._describe(admin) != topics:
            return
        self._ends = {stream: Position(at.position.identity, ends[stream]) for stream, at in places.items()}
        if led:
            consumer.assign(led)
        for stream, place in places.items():
            seek_with_epoch(consumer, KafkaPartition(*stream), place.position.offset, place.position.epoch)
            if place.position != self._fetched.get(stream):
                self._go_on(stream, place)

    def _stored(self, stream: TopicPartition) -> Position | None:
        """MirrorMaker calls its copy of `orders` `east.orders`. `resumed` checks that the records are the same."""
        if stream in self._fetched:
            return self._fetched[stream]
        for (topic, partition), position in self._fetched.items():
            alike = stream.topic.endswith(f".{topic}") or topic.endswith(f".{stream.topic}")
            if alike and partition == stream.partition and topic not in self._topics and position.trail:
                return position._replace(identity=topic)
        return None

    def _survey(self, admin: Any, consumer: Any, topics: Topics) -> bool:
        """Returns whether there is more to fetch."""
        ends, held = _offsets(admin, list(consumer.assignment()), OffsetSpec.LATEST), {}
        for partition, end in ends.items():
            stream = TopicPartition(*partition)
            # Read record by record, markers and aborted records move the position and show nothing.
            if (position := consumer.position(partition, 100) or 0) > self._fetched[stream].offset:
                self._go_on(stream, Resumed(self._fetched[stream]._replace(offset=position)))
            if (written := consumer.highwater(partition) or 0) > end:
                was, _, since = self._held.get(stream, (None, 0, 0.0))
                held[stream] = (end, written - end, since if was == end else time.monotonic())
        self._held = held
        self._ends = {
            TopicPartition(*key): Position(self._fetched[TopicPartition(*key)].identity, end)
            for key, end in ends.items()
        }
        troubles = [f"{topic}[{partition}] has no leader" for topic, partition in sorted(self._leaderless)]
        for name, found in topics.items():
            if found is None:
                troubles.append(f"waiting for the topic {name} to be created")
            elif found.error:
                troubles.append(f"the topic {name} cannot be read: {found.error.__name__}")
        self._report("; ".join(troubles[:10]) or None)
        return any(end.offset > self._fetched[at].offset and at not in self._paused for at, end in self._ends.items())

    def _deliver_cut(self, stream: TopicPartition, cut: Fetched) -> None:
        after = self._fetched[stream]._replace(offset=cut.next_offset, epoch=cut.leader_epoch)
        never_copied = 0
        if after.known:
            repeats, size = already_read(after, cut), len(cut.offsets)
            after, cut = after._replace(known=after.known - repeats), cut.only(repeats, size)
            if after.known and repeats < size:
                log.warning("%s[%d] never got %d records that were already learned", *stream, after.known)
                after, never_copied = after._replace(known=0, trail=()), after.known
        if len(cut.offsets):
            after = after_reading(after, cut)
        self._deliver(Records(stream, cut.values, cut.offsets, after, truncated=never_copied, original=cut.original))

    def _go_on(self, stream: TopicPartition, place: Resumed) -> None:
        self._deliver(Records(stream, Values.of([]), np.empty(0, np.int64), *place))

    def _deliver(self, records: Records) -> None:
        self._fetched[records.stream] = records.after
        while not self._stop.is_set():
            with suppress(queue.Full):
                return self._queue.put(records, timeout=0.2)
        return None

    def _report(self, trouble: str | None) -> None:
        if trouble != self.trouble and not self._stop.is_set():
            log.log(logging.WARNING if trouble else logging.INFO, "%s", trouble or "reading from Kafka")
        self.trouble = trouble


def _offsets(admin: Any, partitions: list[KafkaPartition], end: OffsetSpec) -> dict[Any, int]:
    """Not by the consumer, whose answer would queue behind a large fetch on a slow link."""
    found = (
        admin.list_partition_offsets(dict.fromkeys(partitions, end), IsolationLevel.READ_COMMITTED)
        if partitions
        else {}
    )
    return {partition: at.offset for partition, at in found.items()}
