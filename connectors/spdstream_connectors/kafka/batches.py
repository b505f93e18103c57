"""Cuts a fetch response's record batches (message format 2) into values, without an object per record."""

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import crc32c
import numpy as np
import zstandard
from kafka import codec

from spdstream.runtime.compiled import kernel
from spdstream.service.protocols import Original, Values
from spdstream_connectors.kafka.headers import value_with_headers, values_with_headers
from spdstream_connectors.kafka.varints import FAILED, varint

# base offset, length, leader epoch, magic, CRC, attributes, last offset delta, timestamps, producer, count
_HEADER = struct.Struct(">qiibIhiqqq6xi")
_BEFORE_LENGTH_ENDS, _MAGIC_AT, _CHECKED_FROM = 12, 16, 21
_CODEC, _APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_SMALLEST_RECORD = 7
_SHORTEST_HEADERS = 6  # of those that matter
_DECOMPRESS: dict[int, Callable[[bytes], bytes]] = {
    1: codec.gzip_decode,
    2: codec.snappy_decode,
    3: codec.lz4_decode,
    4: lambda data: zstandard.ZstdDecompressor().decompressobj(read_across_frames=True).decompress(data),
}
_BATCH = np.dtype([(name, "i8") for name in ("start", "stop", "base_offset", "count", "base_time", "has_times")])


class CorruptBatch(Exception):
    pass


class OldFormat(Exception):
    """Messages written before Kafka 0.11."""


class Fetched(NamedTuple):
    """`offsets` and `times` are by record. Times are Kafka's own timestamps, in milliseconds."""

    values: Values
    offsets: np.ndarray
    next_offset: int
    leader_epoch: int
    times: np.ndarray
    original: Callable[[int], Original]

    def only(self, first: int, stop: int) -> "Fetched":
        """Its records from the place `first` up to `stop`. `next_offset` stays."""
        rows = np.arange(first, stop)
        kept = self._replace(values=self.values.only(rows), offsets=self.offsets[rows], times=self.times[rows])
        return kept._replace(original=lambda record: self.original(first + record))


@kernel
def _cut(
    data: np.ndarray,
    batches: np.ndarray,
    first_offset: int,
    starts: np.ndarray,
    lengths: np.ndarray,
    offsets: np.ndarray,
    heads: np.ndarray,
    times: np.ndarray,
) -> tuple[int, int]:
    """Fill in each record from `first_offset` on. Returns how many there are, or FAILED, and the most bytes of
    headers that any has.
    """
    used = header_bytes = 0
    for batch in batches:
        place, stop = batch["start"], min(batch["stop"], len(data))
        for _ in range(batch["count"]):
            size, place = varint(data, place, stop)
            if place < 0 or size < 1 or size > stop - place or used == len(starts):
                return FAILED, 0
            end, heads[used] = place + size, place
            later, place = varint(data, place + 1, end)  # past the attributes
            delta, place = varint(data, place, end)
            key_size, place = varint(data, place, end)
            if place < 0 or key_size < -1 or key_size > end - place:
                return FAILED, 0
            value_size, place = varint(data, place + max(key_size, 0), end)
            if place < 0 or value_size < -1 or value_size > end - place:
                return FAILED, 0
            starts[used], lengths[used], offsets[used] = place, value_size, batch["base_offset"] + delta
            times[used] = batch["base_time"] + later * batch["has_times"]
            used += offsets[used] >= first_offset
            header_bytes, place = max(header_bytes, end - place - max(value_size, 0)), end
        if place != stop:
            return FAILED, 0
    return used, header_bytes


def cut_batches(
    data: bytes, first_offset: int, aborted: Iterable[tuple[int, int]], most_bytes: int = 64 << 20
) -> Fetched:
    """The committed records from `first_offset` on. `aborted` holds each aborted transaction's first offset and
    producer. A batch that the fetch cut short is left for the next one, as is what unpacks past `most_bytes`.
    """
    view, to_abort = memoryview(data), sorted(aborted, reverse=True)
    aborting: set[int] = set()
    bodies: list[bytes | memoryview] = []
    batches = []
    place = size = 0
    next_offset, leader_epoch = first_offset, -1
    while place + _MAGIC_AT < len(data) and size < most_bytes:
        if data[place + _MAGIC_AT] < 2:
            raise OldFormat
        if place + _HEADER.size > len(data):
            break
        base, length, epoch, magic, crc, attributes, last_delta, first_time, last_time, producer, count = (
            _HEADER.unpack_from(data, place)
        )
        end = place + _BEFORE_LENGTH_ENDS + length
        if end > len(data):
            break
        if magic != 2 or end < place + _HEADER.size or crc32c.crc32c(view[place + _CHECKED_FROM : end]) != crc:
            raise CorruptBatch(f"the batch at offset {base} fails its checksum")
        body: bytes | memoryview = view[place + _HEADER.size : end]
        # The header's last offset holds even when compaction has removed that record.
        place, next_offset, leader_epoch = end, max(next_offset, base + last_delta + 1), epoch
        while to_abort and to_abort[-1][0] <= base + last_delta:
            aborting.add(to_abort.pop()[1])
        if attributes & _CONTROL:
            if _is_abort_marker(bytes(body)):
                aborting.discard(producer)
        elif count and not (attributes & _TRANSACTIONAL and producer in aborting):
            if attributes & _CODEC:
                body = _decompressed(bytes(body), attributes & _CODEC, base)
            if not 0 < count <= len(body) // _SMALLEST_RECORD:
                raise CorruptBatch(f"the batch at offset {base} cannot hold {count} records")
            timing = (last_time, False) if attributes & _APPEND_TIME else (first_time, True)
            batches.append((size, size + len(body), base, count, *timing))
            bodies.append(body)
            size += len(body)

    joined, table = b"".join(bodies), np.array(batches, _BATCH)
    starts, lengths, offsets, heads, times = np.empty((5, table["count"].sum()), np.int64)
    records = np.frombuffer(joined, np.uint8)
    used, header_bytes = _cut(records, table, first_offset, starts, lengths, offsets, heads, times)
    if used == FAILED:
        raise CorruptBatch(f"a batch from offset {first_offset} on has a malformed record")
    values = Values(joined, starts[:used], lengths[:used])
    framed = values_with_headers(values) if header_bytes >= _SHORTEST_HEADERS else values
    return Fetched(framed, offsets[:used], next_offset, leader_epoch, times[:used], partial(_original, values, heads))


def _number(data: bytes, place: int) -> tuple[int, int]:
    value = shift = 0
    while place < len(data) and shift < 64:
        value, shift, place = value | (data[place] & 0x7F) << shift, shift + 7, place + 1
        if data[place - 1] < 0x80:
            break
    return (value >> 1) ^ -(value & 1), place


def _original(values: Values, heads: np.ndarray, record: int) -> Original:
    data, place = values.buffer, int(heads[record]) + 1

    def span() -> bytes | None:
        nonlocal place
        size, start = _number(data, place)
        place = start + max(size, 0)
        return None if size < 0 else data[start:place]

    place = _number(data, _number(data, place)[1])[1]  # past the timestamp and the offset
    key, value = span(), span()
    count, place = _number(data, place)
    headers = [((span() or b"").decode(errors="replace"), span()) for _ in range(min(count, len(data) - place))]
    return Original(value or b"", key, headers)


def cut_of(records: Sequence[Any]) -> Fetched:
    """The same from kafka-python's own records."""

    def original(place: int) -> Original:
        return Original(records[place].value or b"", records[place].key, records[place].headers)

    last, offsets = records[-1], np.array([record.offset for record in records])
    epoch = -1 if last.leader_epoch is None else last.leader_epoch
    values = Values.of([value_with_headers(record.value, record.headers) for record in records])
    times = np.array([-1 if record.timestamp is None else record.timestamp for record in records])
    return Fetched(values, offsets, last.offset + 1, epoch, times, original)


def cuts_in(polled: list[Any]) -> Iterator[Fetched]:
    """What `poll` gave for one partition, on either path."""
    for whole, items in groupby(polled, lambda item: isinstance(item, Fetched)):
        run = list(items)
        yield from run if whole else [cut_of(run)]


def checksum(timestamp: int, value: bytes) -> int:
    """Values recur, but seldom in the same millisecond. Tools that copy a topic keep its timestamps."""
    return crc32c.crc32c(b"%d:%b" % (timestamp, value))


def _decompressed(body: bytes, number: int, base: int) -> bytes:
    try:
        return _DECOMPRESS[number](body)
    except Exception as error:  # each codec has its own kinds
        raise CorruptBatch(f"the batch at offset {base} does not unpack with codec {number}: {error!r}") from None


def _is_abort_marker(record: bytes) -> bool:
    """A marker's key is a version and a type, two bytes each. Type 0 aborts."""
    place = 0
    for field in ("length", "timestamp", "offset", "key length"):
        while place < len(record) and record[place] & 0x80:
            place += 1
        place += 2 if field == "length" else 1  # the attributes follow the length
    return record[place + 2 : place + 4] == b"\x00\x00"
