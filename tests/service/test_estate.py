"""Three brokers, some of which are killed."""

from contextlib import suppress

import pytest
from kafka import TopicPartition
from kafka.errors import KafkaError

from deploy.kafka.broker import cluster_of
from testbed import faults
from testbed.harness import Topic, wait_for
from tests.samples import garnet_records


@pytest.fixture(scope="module")
def brokers(java, tmp_path_factory):
    with cluster_of(3, tmp_path_factory.mktemp("estate"), {"unclean.leader.election.interval.ms": 500}) as running:
        yield running


def placed(brokers, *replicas):
    """A topic with each partition on those nodes."""
    topic = Topic(brokers, len(replicas), create=False)
    configs = {"unclean.leader.election.enable": "true", "min.insync.replicas": "1"}
    topic.admin("create_topics", {topic.name: {"assignments": dict(enumerate(replicas)), "configs": configs}})
    return topic


def partition(topic, name=None):
    """The first. Just after a kill, the client may still ask the dead broker."""

    def described():
        with suppress(KafkaError):
            return topic.admin("describe_topics", [name or topic.name])[0]["partitions"]

    return min(wait_for(described), key=lambda found: found["partition_index"])


def test_the_short_fault_run(brokers, tmp_path):
    assert "exact" in faults.run(tmp_path, brokers, faults.join(20_000, 0), kills=4, upsets=[faults.crash])


def test_a_lost_leader_a_moved_coordinator_and_an_unclean_election(brokers, start):
    topic = placed(brokers, [1, 2, 3])
    topic.write(garnet_records(10))
    group, first = f"spdstream-{topic.name}-policy", start("run", *topic.flags, "--state-dir", "first")

    def committed():
        with suppress(KafkaError):  # while the group has no coordinator
            found = topic.admin("list_group_offsets", group)[group].get(TopicPartition(topic.name, 0))
            return found and found.offset

    first.until(lambda: committed() == 10)
    follower = brokers[partition(topic, "__consumer_offsets")["leader_id"] - 1]
    leader, steady = (broker for broker in brokers if broker is not follower)
    cut, split = placed(brokers, [leader.node, follower.node]), placed(brokers, [steady.node], [follower.node])
    cut.write(garnet_records(100)), split.write(garnet_records(20))
    flags = ("run", *cut.flags, "--topic", split.name)
    (server := start(*flags)).published(120)

    follower.kill()
    wait_for(lambda: partition(cut)["isr_nodes"] == [leader.node])
    split.partitions = 1
    cut.write(garnet_records(50)), split.write(garnet_records(5)), topic.write(garnet_records(10))
    server.until(lambda: f"{split.name}[1] has no leader" in server.status()["trouble"].get("source", ""))
    assert server.published(175).transitions == 175 and server.stop() == 0
    first.until(lambda: committed() == 20)

    leader.kill(), follower.start()
    wait_for(lambda: partition(cut)["leader_id"] == follower.node)
    cut.write(garnet_records(80))  # the log grows back past the stored offset
    server = start(*flags)
    assert server.published(255).transitions == 255 and server.metric("records_skipped_total", reason="truncated") == 50
