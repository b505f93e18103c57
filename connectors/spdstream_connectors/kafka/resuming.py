"""Decides where to go on in a partition, whose log may no longer be the one that was read."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from kafka import TopicPartition
from kafka.errors import OffsetOutOfRangeError

from spdstream.service.protocols import Position
from spdstream_connectors.kafka.batches import Fetched, checksum, cuts_in
from spdstream_connectors.kafka.cluster import FETCH_TIMEOUT_MS, Cluster, close_quietly
from spdstream_connectors.kafka.trail import Found, marks_of, newest_found
from spdstream_connectors.kafka.whole_batches import take_whole_batches

log = logging.getLogger(__name__)

UNDECIDED = -1  # as a position's `known`: the log was empty, and may yet turn out to be a copy
_SMALL_FETCH, _SEARCH_FETCH = 1 << 16, 1 << 22


class Partition(NamedTuple):
    """As the broker describes it now. Committed records lie from `first` up to `end`."""

    name: TopicPartition
    identity: str
    epoch: int
    first: int
    end: int


class Resumed(NamedTuple):
    position: Position
    missed: int = 0
    truncated: int = 0


def resumed(cluster: Cluster, now: Partition, stored: Position | None, fast: bool = True) -> Resumed:
    """Whether the log was cut back past an epoch is left for the leader to say, when the position is first used."""
    where, start = f"{now.name.topic}[{now.name.partition}]", Resumed(Position(now.identity, now.first))
    if stored is None:
        return start
    if stored.known == UNDECIDED or not (stored.identity and stored.identity == now.identity):
        renamed = bool(stored.identity and now.identity) or stored.known == UNDECIDED
        same = _holds_the_last_record(cluster, now, stored)
        # Only an election cuts a log back, and every election raises the epoch.
        was_cut = not renamed and now.epoch > stored.epoch >= 0
        is_another = (same is False and not was_cut) or (same is None and renamed)
        if is_another and stored.trail and now.first == now.end:
            return Resumed(start.position._replace(trail=stored.trail, known=UNDECIDED))
        if (is_another or renamed) and (found := _place_in_a_copy(cluster, now, stored, fast)):
            return _in_the_copy(now, stored, found)
        if is_another:
            log.warning("%s was deleted and made again; reading it from its start", where)
            return start
        if renamed:
            log.warning("%s has a new id but the same records; going on from offset %d", where, stored.offset)
        moved = renamed or now.epoch < stored.epoch
        stored = stored._replace(identity=now.identity or stored.identity, epoch=-1 if moved else stored.epoch)
    if stored.offset < now.first:
        missed = now.first - stored.offset
        log.warning("%s: %d records aged out before they were read; going on from the oldest", where, missed)
        return Resumed(Position(stored.identity, now.first), missed)
    elected = now.epoch > stored.epoch >= 0
    if stored.offset > now.end and not elected and _ends_before(cluster, now, stored.offset):
        return cut_back(now.name, stored, now.end, -1)
    return Resumed(stored)


def cut_back(name: TopicPartition, stored: Position, offset: int, epoch: int) -> Resumed:
    lost = stored.offset - offset
    log.warning("%s[%d] lost %d records that were already learned; going on from offset %d", *name, lost, offset)
    return Resumed(Position(stored.identity, offset, epoch), truncated=lost)


def _in_the_copy(now: Partition, stored: Position, found: Found) -> Resumed:
    offset, known = found.offset + 1, found.mark.since
    lagging = f", past up to {known} more that were read in the original" if known else ""
    log.warning("%s[%d] has a new id but the same records; going on from offset %d%s", *now.name, offset, lagging)
    return Resumed(Position(now.identity, offset, -1, found.offset, found.mark.checksum, stored.trail, known))


def _place_in_a_copy(cluster: Cluster, now: Partition, stored: Position, fast: bool) -> Found | None:
    if not stored.trail:
        return None
    consumer = cluster.consumer(_SEARCH_FETCH)

    def offset_at(timestamp: int) -> int | None:
        found = consumer.offsets_for_times({now.name: timestamp})[now.name]
        return found.offset if found else None

    def read(start: int, stop: int | None) -> Iterator[Fetched]:
        consumer.seek(now.name, start)
        deadline = time.monotonic() + FETCH_TIMEOUT_MS / 1000
        while consumer.position(now.name) < min(now.end, stop or now.end):
            for cut in cuts_in(consumer.poll(500).get(now.name, [])):
                yield from [cut] if len(cut.offsets) else []
                deadline = time.monotonic() + FETCH_TIMEOUT_MS / 1000
            if time.monotonic() > deadline:
                raise TimeoutError(f"{now.name.topic}[{now.name.partition}] stalled in the search for the last record")

    try:
        if fast:
            take_whole_batches(consumer)
        consumer.assign([now.name])
        consumer.seek(now.name, now.first)
        return newest_found(marks_of(stored), offset_at, read)
    finally:
        close_quietly(consumer)


def _holds_the_last_record(cluster: Cluster, now: Partition, stored: Position) -> bool | None:
    """None if that cannot be told, because no record was marked, or it has aged out or been compacted away."""
    if stored.marked < now.first:
        return None
    with _reading(cluster, now.name, stored.marked) as consumer:
        deadline = time.monotonic() + FETCH_TIMEOUT_MS / 1000
        while time.monotonic() < deadline:
            try:
                records = consumer.poll(500, max_records=1).get(now.name)
            except OffsetOutOfRangeError:
                return False
            if records:
                found = checksum(records[0].timestamp, records[0].value or b"")
                return found == stored.mark if records[0].offset == stored.marked else None
            if (end := consumer.highwater(now.name)) is not None and consumer.position(now.name) >= end:
                return False
    raise TimeoutError(f"{now.name.topic}[{now.name.partition}] did not give the last record that was read")


def _ends_before(cluster: Cluster, now: Partition, offset: int) -> bool:
    """A leader that has just started reports a low end for a moment. Only a refused fetch is proof."""
    with _reading(cluster, now.name, offset) as consumer:
        try:
            consumer.poll(2000, max_records=1)
        except OffsetOutOfRangeError:
            return True
    return False


@contextmanager
def _reading(cluster: Cluster, name: TopicPartition, offset: int) -> Iterator[Any]:
    consumer = cluster.consumer(_SMALL_FETCH)
    try:
        consumer.assign([name])
        consumer.seek(name, offset)
        yield consumer
    finally:
        close_quietly(consumer)
