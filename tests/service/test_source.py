"""The Kafka source and the dead-letter topic on the real broker."""

import gc
import logging
import threading
from contextlib import closing

import psutil
import pytest
from kafka.errors import KafkaError

from deploy.kafka.broker import free_port
from spdstream.service.protocols import TopicPartition
from spdstream_connectors.kafka import cluster
from spdstream_connectors.kafka.source import KafkaSource
from testbed.harness import wait_for
from tests.samples import garnet_records


def read(topic, position=None, fast=True):
    """The offsets up to the topic's end, and the position there."""
    stream, offsets = TopicPartition(topic.name, 0), []
    positions = {stream: position} if position else {}
    with closing(KafkaSource(topic.cluster, [topic.name], fast=fast)) as source:
        source.start(positions)

        def at_the_end():
            for run in source.poll():
                offsets.extend(run.offsets.tolist())
                positions[stream] = run.after
            return offsets and source.lag(positions) == {stream: 0}

        wait_for(at_the_end)
    return offsets, positions[stream]


@pytest.mark.parametrize(("identity", "fast"), [("", True), ("of-another-cluster", False)])
def test_the_last_record_tells_a_moved_topic_from_a_new_one(topic, identity, fast):
    topic.write(garnet_records(10))
    stored = read(topic, fast=fast)[1]._replace(identity=identity)
    topic.write(garnet_records(5))
    assert read(topic, stored)[0] == list(range(10, 15))
    assert read(topic, stored._replace(trail=()))[0] == list(range(10, 15))  # as an earlier release stored it
    assert read(topic, stored._replace(mark=stored.mark ^ 1, trail=()))[0] == list(range(15))


def test_attempts_without_a_broker_leave_no_thread_or_file_behind(monkeypatch, caplog):
    caplog.set_level(logging.CRITICAL, "kafka")  # a captured record would keep its socket alive
    monkeypatch.setattr(cluster, "TIMEOUT_MS", 200)
    nowhere, before = (
        cluster.Cluster(f"127.0.0.1:{free_port()}"),
        (threading.active_count(), psutil.Process().num_fds()),
    )
    for connect in (nowhere.admin, nowhere.consumer, nowhere.producer) * 3:
        with pytest.raises(KafkaError):
            connect()
    gc.collect()
    wait_for(lambda: threading.active_count() <= before[0] and psutil.Process().num_fds() <= before[1], 10)


def test_a_topic_is_made_with_the_settings_that_the_broker_allows(topic):
    topic.cluster.ensure_topic(
        name := f"{topic.name}-policy", configs={"cleanup.policy": "compact", "segment.bytes": "1"}
    )
    producer = topic.producer()
    with pytest.raises(KafkaError, match="InvalidRecord"):  # it is compacted, so it takes nothing without a key
        producer.send(name, b"value").get(30)
    producer.close()


def test_an_open_transaction_shows_as_lag_and_dead_letters_keep_their_key_and_headers(topic, start):
    producer = topic.producer(transactional_id=topic.name)
    producer.init_transactions(), producer.begin_transaction()
    producer.send(topic.name, b"bad", b"its key", [("trace", b"7")]).get(30)
    topic.write(garnet_records(20))
    server = start("run", *topic.flags, "--dead-letter-topic", f"{topic.name}-dead")
    server.until(lambda: server.metric("open_transaction_seconds") > 0)
    assert (server.status()["lag"], server.status()["transitions"]) == (21, 0)
    producer.commit_transaction(), producer.close()
    server.published(20), server.until(lambda: server.metric("open_transaction_seconds") == 0)
    (letter,) = topic.read(f"{topic.name}-dead")
    assert (letter.key, letter.headers[0], dict(letter.headers)["reason"]) == (
        b"its key",
        ("trace", b"7"),
        b"malformed",
    )
