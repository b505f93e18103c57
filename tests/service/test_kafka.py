"""The service as a process, on the real broker."""

import json
import shutil
import signal
import time

import pytest
from kafka import TopicPartition

from spdstream import Policy, PolicyClient, mdp
from spdstream.cli.commands.simulate import as_records
from spdstream.mdp import systems
from testbed.harness import Topic, command, demo_until, largest_difference, wait_for
from tests.samples import GARNET, garnet_log, garnet_records, learned

BAD = [
    b"{broken",
    b'{"state":"\xff","action":1,"next_state":1,"reward":1}',
    b"[1,1,1,Infinity]",
    b"[1,1,1]",
    b"\0\0\0\0\1avro",
]


def on_topic(topic, version):
    def found():
        records = topic.read(f"{topic.name}-policy")
        return [record for record in records if json.loads(record.value)["version"] == version]

    return Policy.from_json(wait_for(found)[0].value)


def test_the_main_job_through_a_kill(broker, start, tmp_path):
    topic, other, log = Topic(broker, partitions=3), Topic(broker), garnet_log(45_000)
    records = as_records(log)
    arguments = (
        "run",
        *topic.flags,
        "--topic",
        other.name,
        "--gamma",
        0.9,
        "--dead-letter-topic",
        f"{topic.name}-dead",
    )
    sent = topic.write(records[:10_000] + BAD + [None] + records[10_000:15_000])[10_000:10_005]
    server = start(*arguments, "--publish-every", 1000)
    first = server.published(15_000)
    topic.write(records[15_000:30_000])
    server.until(lambda: server.status()["transitions"] > 15_000)  # learned, and in no checkpoint
    server.kill()
    other.write(records[30_000:])

    server = start(*arguments, fresh=True)
    policy = server.published(45_000)
    server.until(lambda: server.status()["lag"] == 0)
    assert (server.status()["transitions"], server.status()["rejected"]) == (45_000, len(BAD))
    assert policy.version > first.version and largest_difference(policy, learned(log, gamma=0.9).policy()) < 1e-8
    assert mdp.suboptimality(GARNET, policy, 0.9) < 0.01 * mdp.optimal_values(GARNET, 0.9).min()
    assert on_topic(topic, policy.version).snapshot == policy.snapshot
    assert Policy.load(tmp_path / "spdstream-state" / "policy.json").snapshot == policy.snapshot

    letters = {letter.value: dict(letter.headers) for letter in topic.read(f"{topic.name}-dead")}
    assert letters.keys() == set(BAD) and b"Schema Registry" in letters[BAD[-1]]["error"]
    for value, place in zip(BAD, sent, strict=True):
        assert [letters[value][name] for name in ("reason", "partition", "offset")] == [
            b"malformed",
            b"%d" % place.partition,
            b"%d" % place.offset,
        ]
    assert server.metric("transitions_total") == 45_000 and server.metric("policy_version") == policy.version
    assert server.metric("records_refused_total", reason="malformed") == len(BAD)
    assert server.metric("records_skipped_total", reason="tombstone") == 1
    assert server.metric("consumer_lag", topic=topic.name, partition="2") == 0
    assert server.metric("mean_reward") == pytest.approx(log["reward"].mean(), abs=0.03)
    assert server.stop() == 0
    group = f"spdstream-{topic.name}-policy"
    assert topic.admin("list_group_offsets", group)[group][TopicPartition(other.name, 0)].offset == 15_000


def test_aborted_transactions_are_not_learned_and_lag_reaches_zero(topic, start):
    producer = topic.producer(transactional_id=topic.name, compression_type="gzip")
    producer.init_transactions()
    for size, finish in ((30, producer.abort_transaction), (20, producer.commit_transaction)):
        producer.begin_transaction()
        for record in garnet_records(size):
            producer.send(topic.name, record)
        producer.flush()
        finish()
    producer.close()
    server = start("run", *topic.flags)
    assert server.published(20).transitions == 20
    server.until(lambda: server.status()["lag"] == 0)


def test_offsets_that_aged_out_are_counted(topic, start):
    topic.write(garnet_records(100))
    server = start("run", *topic.flags)
    server.published(100), server.stop()
    topic.write(garnet_records(100))
    topic.admin("delete_records", {TopicPartition(topic.name, 0): 160})
    server = start("run", *topic.flags)
    assert server.published(140).transitions == 140
    assert server.metric("records_skipped_total", reason="missed") == 60 and "60 records aged out" in server.log


def test_a_topic_made_again_is_read_from_its_start(topic, start):
    def remake(size):
        topic.admin("delete_topics", [topic.name])
        wait_for(lambda: topic.name not in topic.admin("list_topics"))
        topic.create()
        topic.write(garnet_records(size))

    topic.write(garnet_records(100))
    server = start("run", *topic.flags)
    server.published(100)
    remake(40)  # below the stored offset, while running
    assert server.published(140).transitions == 140
    server.process.send_signal(signal.SIGSTOP)
    remake(300)  # above it, with no chance to see the topic gone
    server.process.send_signal(signal.SIGCONT)
    assert server.published(440).transitions == 440 and server.stop() == 0
    remake(500)  # above it, while stopped
    server = start("run", *topic.flags)
    assert server.published(940).transitions == 940 and "deleted and made again" in server.log


def test_a_late_topic_new_partitions_and_a_long_pause(broker, start):
    topic = Topic(broker, create=False)
    server = start("run", *topic.flags)
    server.until(lambda: "waiting for the topic" in server.status()["trouble"].get("source", ""))
    assert topic.name not in topic.admin("list_topics") and server.http.get("/readyz").status_code == 503
    topic.create()
    topic.write(garnet_records(50))
    server.published(50)
    topic.admin("create_partitions", {topic.name: 3})
    wait_for(lambda: len(topic.admin("describe_topics", [topic.name])[0]["partitions"]) == 3)
    topic.partitions = 3
    topic.write(garnet_records(90))
    server.published(140)
    server.process.send_signal(signal.SIGSTOP)
    topic.write(garnet_records(60))
    time.sleep(12)  # longer than every timeout of the client
    server.process.send_signal(signal.SIGCONT)
    assert server.published(200).transitions == 200
    server.until(lambda: not server.status()["trouble"])


def test_a_snapshot_past_the_message_limit_reaches_a_replica_whole(topic, start):
    topic.cluster.ensure_topic(
        f"{topic.name}-policy", configs={"cleanup.policy": "compact", "max.message.bytes": "20000"}
    )
    topic.write(as_records(garnet_log(6000, model=systems.garnet(600, 3))))
    policy = start("run", *topic.flags).published(6000)
    replica = start("serve", *topic.flags)
    assert len(policy.to_json()) > 60_000 and replica.published(6000).snapshot == policy.snapshot

    producer = topic.producer()  # the first part of a snapshot whose writer died
    producer.send(f"{topic.name}-policy", b'{"format":1,', b"policy", [("part", b"0"), ("parts", b"2")]).get(30)
    producer.close()
    assert start("serve", *topic.flags).published(6000).snapshot == replica.policy().snapshot == policy.snapshot


def test_replicas_and_clients_follow_a_pin_and_its_release(topic, start, cli):
    server, replica = start("run", *topic.flags), start("serve", *topic.flags)
    assert replica.http.get("/readyz").status_code == 503
    topic.write([b'["s","old","s",1]'] * 50)
    old = server.published(50)
    topic.write([b'["s","new","s",5]'] * 50)
    newer = replica.published(100)
    with PolicyClient(replica.url, refresh_every=0.1) as client:
        assert client.sample("s") == ("new", 1, newer.version, False)
        assert str(old.version) in cli("snapshots", "--url", server.url)
        cli("pin", old.version, "--url", server.url)
        wait_for(lambda: client.best("s") == "old")
        assert client.policy.version > newer.version and replica.metric("policy_pinned") == 1

        server.kill()
        topic.write([b'["s","new","s",5]'] * 50)
        server = start("run", *topic.flags)
        server.until(lambda: server.status()["transitions"] == 150 and server.status()["unpublished_seconds"] == 0)
        assert server.policy().best("s") == "old"
        cli("unpin", "--url", server.url)
        wait_for(lambda: client.policy.transitions == 150)
        assert replica.http.post("/v1/transitions", json=[]).status_code == 404

        replica.kill()
        wait_for(lambda: client.last_error)
        assert client.best("s") == "new"


def test_after_losing_the_state_folder_versions_go_on(topic, start, tmp_path):
    server = start("run", *topic.flags)
    for total in (100, 200, 300):
        topic.write(garnet_records(100, total))
        last = server.published(total)
    on_topic(topic, last.version), server.kill()
    shutil.rmtree(tmp_path / "spdstream-state")
    topic.write(garnet_records(100))
    policy = start("run", *topic.flags).published(400)
    assert (policy.transitions, on_topic(topic, policy.version).version) == (400, last.version + 1)


def test_a_second_learner_fences_the_first(topic, start):
    topic.write(garnet_records(100))
    first = start("run", *topic.flags)
    on_topic(topic, first.published(100).version)
    second = start("run", *topic.flags, "--state-dir", "other", "--gamma", 0.5)
    second.until(lambda: (second.status()["policy"] or {"learner": {}})["learner"].get("gamma") == 0.5)
    on_topic(topic, second.policy().version)
    topic.write(garnet_records(100))
    assert first.process.wait(90) == 1 and "another learner has taken over" in first.log
    assert on_topic(topic, second.published(200).version).snapshot.learner["gamma"] == 0.5


def test_refusing_most_records_is_loud_and_a_dry_run_shows_why(topic, start, cli, tmp_path):
    topic.write([b'{"stock":1,"order":2,"next_stock":3,"profit":4}'] * 30)
    mapped = ("--state", "stock", "--action", "order", "--reward", "profit")
    shown = json.loads(cli("run", *topic.flags, *mapped, "--dry-run", "--json"))["records"][0]
    assert (shown["next_state"], shown["reward"]) == (3, 4) and not list(tmp_path.iterdir())
    server = start("run", *topic.flags)
    server.until(lambda: "MOST RECORDS ARE REFUSED" in server.log and "set --state" in server.log)
    server.stop()
    letters = (tmp_path / "spdstream-state" / "dead-letters.jsonl").read_text().splitlines()
    assert [(json.loads(line)["offset"], json.loads(line)["reason"]) for line in letters] == [
        (k, "missing_field") for k in range(30)
    ]


def test_simulate_feeds_a_topic_and_the_demo_runs_through_a_broker(broker, cli):
    topic = Topic(broker, partitions=3, create=False)
    cli("simulate", *topic.flags, "-n", 1234)
    assert len(topic.read()) == 1234
    assert "Dashboard" in demo_until(command("demo", "--system", "shop", "--kafka", broker.address), 0.5)
    assert json.loads(cli("demo", "--system", "shop", "--seconds", 0.1, "--port", 0, "--json"))["optimum"] > 0


def test_asking_about_a_missing_topic_does_not_create_it(broker):
    topic = Topic(broker, create=False)
    consumer = topic.cluster.consumer()
    consumer.assign([partition := TopicPartition(topic.name, 0)])
    consumer.seek(partition, 0)
    for _ in range(8):
        consumer.poll(250)
    consumer.close()
    assert topic.name not in topic.admin("list_topics")
