"""The whole-batch reader against kafka-python's own, on the real broker and on damaged bytes."""

import os
import struct
import subprocess
import sys
from contextlib import closing, suppress

import crc32c
import kafka
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka.record import MemoryRecords, MemoryRecordsBuilder

from spdstream.service.protocols import TOMBSTONE, Position, TopicPartition
from spdstream_connectors.kafka import whole_batches
from spdstream_connectors.kafka.batches import CorruptBatch, Fetched, OldFormat, cut_batches
from spdstream_connectors.kafka.cluster import describe
from spdstream_connectors.kafka.source import KafkaSource
from testbed.harness import Topic, wait_for


def listed(values, offsets):
    return [
        (offset, None if values.lengths[k] == TOMBSTONE else values[k]) for k, offset in enumerate(offsets.tolist())
    ]


def consume(topic, fast, offset=None):
    stream, records, positions = TopicPartition(topic.name, 0), [], {}
    if offset is not None:
        with closing(topic.cluster.admin()) as admin:
            positions[stream] = Position(describe(admin, [topic.name])[topic.name][0], offset)

    def drained():
        for run in source.poll():
            records.extend(listed(run.values, run.offsets))
            positions[stream] = run.after
        return source.lag(positions) == {stream: 0}

    with closing(KafkaSource(topic.cluster, [topic.name], fast=fast)) as source:
        source.start(positions)
        wait_for(drained, explain=lambda: source.trouble)
    return records, positions[stream].offset


def same_on_both_paths(topic, offset=None):
    fast, ordinary = (consume(topic, fast, offset) for fast in (True, False))
    assert fast == ordinary
    return fast


@pytest.mark.parametrize("codec", [None, "gzip", "snappy", "lz4", "zstd"])
def test_codecs_keys_headers_tombstones_and_a_start_in_mid_batch(topic, codec):
    values = [None if k % 7 == 3 else b"v" * (k % 200) for k in range(1500)]
    with closing(topic.producer(compression_type=codec)) as producer:
        for k, value in enumerate(values):
            key, headers = b"k" * (k % 150) or (b"" if value is None else None), [("h", b"x" * k)] * (k % 3)
            producer.send(
                topic.name, value, key, headers, timestamp_ms=1_900_000_000_000 - 10**7 * (k % 5) - 2 * 10**11
            )
    assert same_on_both_paths(topic) == (list(enumerate(values)), 1500)
    assert same_on_both_paths(topic, 777)[0] == list(enumerate(values))[777:]


def test_interleaved_transactions_and_a_log_that_ends_in_a_marker(topic):
    one, two = (
        topic.producer(transactional_id=f"{topic.name}-{k}", compression_type=codec)
        for k, codec in enumerate([None, "lz4"])
    )
    kept = []
    for producer in (one, two):
        producer.init_transactions()
    for number, commits in enumerate([(True, False), (False, False), (False, True), (True, True)]):
        for producer in (one, two):
            producer.begin_transaction()
        for part in range(4):
            producer, value = (one, two)[part % 2], b"%d.%d" % (number, part)
            producer.send(topic.name, value).get(30)
            kept += [value] * commits[part % 2]
        for producer, commit in zip((one, two), commits, strict=True):
            producer.commit_transaction() if commit else producer.abort_transaction()
    one.close(), two.close()
    wait_for(lambda: len(topic.read()) == len(kept) and consume(topic, True)[1] == 24)
    records, end = same_on_both_paths(topic)
    assert [value for _, value in records] == kept and end == 24
    for offset in (2, 7, 13):
        assert same_on_both_paths(topic, offset)[0] == [record for record in records if record[0] >= offset]


def test_gaps_left_by_compaction(broker):
    topic = Topic(broker, configs={"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"})
    with closing(topic.producer(compression_type="zstd")) as producer:
        for k in range(600):
            producer.send(topic.name, b"%d" % k, b"%d" % (k if k % 10 == 0 else k % 3 + 1000))
        wait_for(lambda: producer.send(topic.name, b"roll", b"1000").get(30) and len(topic.read()) < 500)
    wait_for(lambda: consume(topic, True) == consume(topic, False))
    records, _ = consume(topic, True, 15)
    assert records[:3] == [(20, b"20"), (30, b"30"), (40, b"40")]


def test_only_a_tested_client_takes_the_fast_path(topic, monkeypatch, caplog):
    topic.write([b"x"])
    for version, fast in ((kafka.__version__, True), ("3.99.0", False)):
        monkeypatch.setattr(kafka, "__version__", version)
        with closing(topic.cluster.consumer()) as consumer:
            whole_batches.take_whole_batches(consumer)
            consumer.assign([partition := kafka.TopicPartition(topic.name, 0)])
            consumer.seek(partition, 0)
            assert isinstance(consumer.poll(30_000)[partition][0], Fetched) == fast
    assert "3.99.0 is read record by record" in caplog.text


def batch(records, codec=0, magic=2):
    builder = MemoryRecordsBuilder(magic, codec, 1 << 20)
    for key, value in records:
        builder.append(1, key, value, [("__op", b"c")] if magic == 2 else [])
    builder.close()
    return bytes(builder.buffer())


BYTES = st.none() | st.binary(max_size=140)
BATCHES = st.builds(batch, st.lists(st.tuples(BYTES, BYTES), min_size=1, max_size=6), st.integers(0, 4))


@given(BATCHES, st.integers(0, 80))
def test_a_fetch_may_end_in_part_of_a_batch(data, extra):
    expected = [(record.offset, record.value) for record in MemoryRecords(data).next_batch()]
    cut = cut_batches(data + data[: min(extra, len(data) - 1)], 0, [])
    assert listed(cut.values, cut.offsets) == expected and cut.next_offset == len(expected)


def test_a_bad_checksum_and_the_old_format_are_told_apart():
    with pytest.raises(CorruptBatch, match="checksum"):
        cut_batches(batch([(None, b"abc")]).replace(b"abc", b"abd"), 0, [])
    with pytest.raises(OldFormat):
        cut_batches(batch([(None, b"abc")], magic=1), 0, [])


def fuzz(rounds):
    """Damage batches behind a valid checksum, and JSON records, so that the compiled loops see the damage."""
    import random

    from tests.connectors.test_decoding import PLAIN, decode, json

    chance = random.Random(0)

    def damaged(data, first):
        data = bytearray(data)
        for _ in range(chance.randint(1, 4)):
            place = chance.randrange(first, len(data))
            data[place : place + chance.randint(0, 2)] = chance.choice(
                [chance.randbytes(1), b"\xff" * chance.randint(1, 11), b"\x01"]
            )
        return data[: chance.choice([len(data), chance.randint(first + 1, len(data) + 1)])]

    cuts = 0
    for _ in range(rounds):
        data = damaged(
            batch([(chance.choice([None, b"k"]), b"v" * chance.randrange(70))] * chance.randint(1, 4)), 57
        ).ljust(61)
        data[8:12], data[17:21] = struct.pack(">i", len(data) - 12), struct.pack(">I", crc32c.crc32c(data[21:]))
        with suppress(CorruptBatch):
            values = cut_batches(bytes(data), 0, []).values
            assert (values.starts >= 0).all() and (values.starts + values.lengths <= len(values.buffer)).all()
            cuts += 1
    good = json.dumps(PLAIN | {"done": False, "tag": ["é", 1e-3, None]}, ensure_ascii=False).encode()
    for _ in range(rounds // 50):
        assert len(decode([good] * 20 + [bytes(damaged(good, 0)) for _ in range(50)])[0]) >= 20
    assert 0 < cuts < rounds


def test_compiled_parsers_never_read_out_of_bounds(tmp_path):
    """With numba's bounds checks on, a stray read raises IndexError."""
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    script = "from tests.connectors.test_kafka_batches import fuzz; fuzz(30_000)"
    done = subprocess.run([sys.executable, "-c", script], env=checked, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
