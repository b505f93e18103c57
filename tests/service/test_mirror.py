"""A learner that moves to a copy of its topic, whose records have the same values and timestamps at other offsets."""

import json
import time
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdstream.service.protocols import Original, Position, TopicPartition, Values
from spdstream_connectors.kafka.batches import Fetched
from spdstream_connectors.kafka.source import KafkaSource
from spdstream_connectors.kafka.trail import after_reading, marks_of, newest_found
from testbed.harness import Topic, wait_for

NOW = int(time.time()) * 1000
RECORDS = [(NOW + k // 7, b"%d" % (k % 3)) for k in range(120)]  # neither values nor timestamps tell them apart
LAST = (NOW + 1000, b"last")


def write(topic, records):
    with closing(topic.producer()) as producer:
        for timestamp, value in records:
            producer.send(topic.name, value, timestamp_ms=timestamp)
        producer.flush(30)


class Reader:
    def __init__(self, topic, positions, fast=True):
        self.positions, self.values, self.truncated = dict(positions), [], 0
        self.source = KafkaSource(topic.cluster, [topic.name], fast=fast)
        self.source.start(self.positions)

    def until(self, value=None):
        def is_there():
            for run in self.source.poll():
                self.values += [run.original(k).value for k in range(len(run.offsets))]
                self.truncated += run.truncated
                self.positions[run.stream] = Position(*json.loads(json.dumps(run.after)))  # as a checkpoint stores it
            lag = self.source.lag(self.positions)
            return lag and not any(lag.values()) and (value is None or value in self.values)

        wait_for(is_there, explain=lambda: self.source.trouble)
        return self

    def close(self):
        self.source.close()


@pytest.fixture(scope="module")
def original(broker):
    topic = Topic(broker)
    write(topic, RECORDS[:100])
    with closing(Reader(topic, {})) as reader:
        return topic.name, reader.until().positions[TopicPartition(topic.name, 0)]


@pytest.mark.parametrize(
    ("at_first", "later", "learned", "lost", "fast"),
    [
        pytest.param(RECORDS[10:110], RECORDS[110:], RECORDS[100:], 0, True, id="shifted"),
        pytest.param(RECORDS[10:110], RECORDS[110:], RECORDS[100:], 0, False, id="shifted, record by record"),
        pytest.param(RECORDS[10:90], RECORDS[90:], RECORDS[100:], 0, True, id="lagging"),
        pytest.param(RECORDS[:99], [], [], 1, True, id="never got the last"),
        pytest.param(RECORDS[98:], [], RECORDS[100:], 0, True, id="begins in the last millisecond"),
        pytest.param([], RECORDS, RECORDS[100:], 0, True, id="empty at first"),
        pytest.param([(at, b"x") for at, _ in RECORDS], [], [(0, b"x")] * 120, 0, True, id="no copy"),
    ],
)
def test_each_record_counts_once(original, topic, at_first, later, learned, lost, fast):
    write(topic, at_first)
    with closing(Reader(topic, {TopicPartition(topic.name, 0): original[1]}, fast)) as reader:
        reader.until(), write(topic, [*later, LAST]), reader.until(b"last")
    assert (reader.values, reader.truncated) == ([value for _, value in [*learned, LAST]], lost)


def test_a_copy_under_mirrormakers_name(original, topic):
    topic.name = f"east.{original[0]}"
    topic.create(), write(topic, [*RECORDS[7:100], LAST])
    with closing(Reader(topic, {TopicPartition(original[0], 0): original[1]})) as reader:
        assert reader.until(b"last").values == [b"last"]


def cuts(records, size, start=0, stop=None):
    for first in range(start, len(records) if stop is None else stop, size):
        times, values = zip(*records[first : first + size], strict=True)
        offsets = first + np.arange(len(times))
        yield Fetched(Values.of(values), offsets, 0, 0, np.array(times), lambda k, v=values: Original(v[k]))


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 300), st.integers(1, 300), st.integers(0, 50), st.sampled_from([0, 30]))
def test_the_place_is_found_however_the_log_is_fetched_and_its_times_are_ordered(seed, size, other, lag, disorder):
    random = np.random.default_rng(seed)
    times = np.arange(400) // 5 + random.integers(0, disorder + 1, 400)
    records = [(int(at), b"%d" % (k if disorder else random.integers(2))) for k, at in enumerate(times)]
    position, copy = Position("", 0), records[20 : 400 - lag]
    for cut in cuts(records, size):
        position = after_reading(position, cut)
    found = newest_found(
        marks_of(position),
        lambda wanted: next((k for k, (at, _) in enumerate(copy) if at >= wanted), None),
        lambda start, stop: cuts(copy, other, start, stop),
    )
    assert 20 + found.offset + found.mark.since == 399 and len(position.trail) <= 6
