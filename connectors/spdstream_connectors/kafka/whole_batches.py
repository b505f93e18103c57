"""The module that touches kafka-python's internals: `poll` hands over whole fetches, read in large pieces, and
`seek` takes a leader's epoch.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import kafka
from kafka.structs import OffsetAndMetadata

from spdstream_connectors.kafka.batches import Fetched, OldFormat, cut_batches

log = logging.getLogger(__name__)

TESTED_VERSIONS = ("3.0.13",)
_READ_BYTES = 1 << 20


class _WholeFetch:
    """Stands in for `Fetcher.PartitionRecords`, and yields a single `Fetched` in place of its records."""

    def __init__(self, offset: int, partition: Any, cut: Fetched, size: int, on_drain: Callable[[Any], None]) -> None:
        self.topic_partition, self.next_fetch_offset, self.leader_epoch = partition, offset, -1
        self.bytes_read, self._on_drain = size, on_drain
        self._cut: Fetched | None = cut

    def __bool__(self) -> bool:
        return self._cut is not None

    def take(self, most: int | None = None) -> list[Fetched]:
        cut = self._cut
        self.drain()
        if cut is None or cut.next_offset == self.next_fetch_offset:
            return []
        self.next_fetch_offset, self.leader_epoch = cut.next_offset, cut.leader_epoch
        return [cut]

    def drain(self) -> None:
        if self._cut is not None:
            self._cut = None
            self._on_drain(self)


@cache
def _is_tested(version: str) -> bool:
    if version not in TESTED_VERSIONS:
        log.warning(
            "kafka-python %s is read record by record, which is far slower; the fast path is tested on %s",
            version,
            ", ".join(TESTED_VERSIONS),
        )
    return version in TESTED_VERSIONS


@cache
def _read_in_large_pieces() -> None:
    """The client reads 4 kB at a time, and waits for the GIL after each. This holds for the whole process."""
    from kafka.net.transport import KafkaTCPTransport

    ordinary = KafkaTCPTransport._sock_recv

    def receive(transport: Any) -> tuple[bytes, Any]:
        pieces = []
        with suppress(OSError):  # the ordinary read meets the same end, and knows what it means
            while piece := transport._sock.recv(_READ_BYTES):
                pieces.append(piece)
        rest, error = ordinary(transport)
        return b"".join([*pieces, rest] if rest else pieces), error

    KafkaTCPTransport._sock_recv = receive


def take_whole_batches(consumer: kafka.KafkaConsumer) -> None:
    """From now on, this consumer's `poll` may return `Fetched`s as well as records."""
    if not _is_tested(kafka.__version__):
        return
    _read_in_large_pieces()
    ordinary = consumer._fetcher.PartitionRecords

    def unpack(offset: int, partition: Any, records: Any, **options: Any) -> Any:
        aborted = [(item.first_offset, item.producer_id) for item in options["aborted_transactions"] or ()]
        try:
            cut = cut_batches(records._buffer, offset, aborted)
        except OldFormat:
            return ordinary(offset, partition, records, **options)
        return _WholeFetch(offset, partition, cut, records.size_in_bytes(), options["on_drain"])

    consumer._fetcher.PartitionRecords = unpack


def seek_with_epoch(consumer: kafka.KafkaConsumer, partition: Any, offset: int, epoch: int) -> None:
    """`poll` will raise `LogTruncationError` if the leader's log for that epoch ends before the offset (KIP-320)."""
    consumer.seek(partition, offset)
    if epoch >= 0:
        consumer._subscription.assignment[partition].seek(OffsetAndMetadata(offset, "", epoch))
