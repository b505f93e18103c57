"""The service on the records that people have, beside confluent-kafka merely reading them. Parts of `make speed`."""

import datetime
import itertools
import json
import subprocess
import sys
import time
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer, ProtobufSerializer
from confluent_kafka.serialization import SerializationContext

from benchmarks.report import table
from benchmarks.speed.kafka import answer_times, learning_from, scratch_broker
from spdstream.deciding.decider import Decider
from spdstream.deciding.records import OutcomeRecord, encode_record
from spdstream.mdp import systems
from spdstream.mdp.logs import uniform_samples
from spdstream.policy.snapshot import Rollout
from testbed.harness import Topic
from testbed.registry import StandInRegistry, protobuf_class
from testbed.systems import worlds

RECORDS, PARTITIONS, UNITS, DISTINCT = 10_000_000, 4, 20_000, 100_000
CONTEXT = SerializationContext("values", "value")


class Kind(NamedTuple):
    """`records` yields each one's partition and bytes, without end. The peer calls `deserialize` on each."""

    records: object
    flags: tuple = ()
    deserialize: object = None
    size: int = RECORDS
    compression: str = "lz4"


def rows():
    rng = np.random.default_rng(0)
    log = uniform_samples(systems.garnet(500, 10), DISTINCT, rng)
    log["reward"] = (20 * log["reward"] + rng.normal(size=DISTINCT)).round(2)
    return [dict(zip(log, row, strict=True)) for row in zip(*(column.tolist() for column in log.values()), strict=True)]


def walk():
    """Without end: a unit, and the number of a row that begins in the state where its last row ended."""
    everything, rng = rows(), np.random.default_rng(2)
    starting, states = defaultdict(list), rng.integers(500, size=UNITS).tolist()
    for number, row in enumerate(everything):
        starting[row["state"]].append(number)
    choices = {state: itertools.cycle(numbers) for state, numbers in starting.items()}
    for unit in itertools.cycle(rng.integers(UNITS, size=999_983).tolist()):
        yield unit, (number := next(choices[states[unit]]))
        states[unit] = everything[number]["next_state"]


def dealt(values):
    return zip(itertools.cycle(range(PARTITIONS)), itertools.cycle(list(values)))


def as_json(documents):
    return (json.dumps(document).encode() for document in documents)


def flat(registry):
    return Kind(dealt(as_json(rows())))


def optional(registry):
    """Three floats at full length. One may be null, and two fields are often left out."""
    draws = np.random.default_rng(1).random((DISTINCT, 4)).tolist()
    more = (
        {"reward": a, "price": b if b > 0.2 else None}
        | ({"score": c} if c > 0.5 else {})
        | ({"done": True} if d < 0.1 else {})
        for a, b, c, d in draws
    )
    return Kind(dealt(as_json(map(dict.__or__, rows(), more))))


def debezium(registry):
    source = {"version": "3.7.1.Final", "connector": "postgresql", "name": "shop", "snapshot": "false", "db": "shop"}
    source |= {"schema": "public", "table": "steps", "xmin": None}
    changes = (
        {
            "before": None,
            "after": {"id": k} | row,
            "source": source | {"ts_ms": 1767225600000 + k, "txId": k, "lsn": 136 * k},
        }
        | {"transaction": None, "op": "c", "ts_ms": 1767225600400 + k}
        for k, row in enumerate(rows())
    )
    return Kind(dealt(as_json(changes)))


def episodes(registry, timed=True):
    """Each text has an escaped letter, and a thousand records share each second."""
    rests = [
        value[1:]
        for value in as_json(
            {"state": f"café {r['state']}", "action": r["action"], "reward": r["reward"]} for r in rows()
        )
    ]

    def records():
        drawn = ((unit, rests[number]) for unit, number in walk())
        for second in itertools.count():
            moment = (datetime.datetime(2026, 1, 1) + datetime.timedelta(seconds=second)).isoformat().encode()
            for k, (unit, rest) in enumerate(itertools.islice(drawn, 1000)):
                yield unit % PARTITIONS, b'{"customer": "c-%d", "at": "%b.%03dZ", %b' % (unit, moment, k, rest)

    return Kind(records(), ("--episode", "customer", *("--time", "at") * timed))


def untimed_episodes(registry):
    return episodes(registry, timed=False)


def uncompressed_episodes(registry):
    return untimed_episodes(registry)._replace(compression="none")


def nine_fields(registry=None):
    """The retention system's rows: six fields that matter, three that do not, and the next value of each."""
    world = worlds.retention()
    fields, action, following, reward, done, _ = world.log(DISTINCT, 0)
    names = [*world.columns, *(f"next_{name}" for name in world.columns)]
    cells = [
        [int(cell) if cell.is_integer() else cell for cell in row] for row in np.hstack([fields, following]).tolist()
    ]
    rests = zip(action.tolist(), reward.round(2).tolist(), done.tolist(), strict=True)
    documents = (
        dict(zip(names, row, strict=True)) | {"action": f"offer {a}", "reward": r, "done": d}
        for row, (a, r, d) in zip(cells, rests, strict=True)
    )
    flags = ("--features", ",".join(world.columns), "--categories", "plan,noise_3", "--gamma", world.gamma)
    return Kind(dealt(as_json(documents)), flags, size=RECORDS // 2)


def avro(registry):
    client = SchemaRegistryClient({"url": registry.url})
    fields = [{"name": name, "type": "double" if name == "reward" else "int"} for name in rows()[0]]
    write = AvroSerializer(client, json.dumps({"type": "record", "name": "Step", "fields": fields}))
    return Kind(
        dealt(write(row, CONTEXT) for row in rows()), ("--schema-registry", registry.url), AvroDeserializer(client)
    )


def protobuf(registry):
    step = protobuf_class("Step", ["state int32", "action int32", "next_state int32", "reward double"])
    write = ProtobufSerializer(step, SchemaRegistryClient({"url": registry.url}))
    return Kind(
        dealt(write(step(**row), CONTEXT) for row in rows()),
        ("--schema-registry", registry.url),
        ProtobufDeserializer(step),
    )


def decisions(registry=None):
    """As `decide` and `outcome` write them. Each decision's outcome is sent a thousand decisions later."""
    decider, everything, unsent = Decider(None, Rollout()), rows(), deque()

    def records():
        for k, (unit, number) in enumerate(walk()):
            row, now = everything[number], 1767225600 + k / 1000
            yield unit, decider.decide(row["state"], unit, row["action"], tuple(range(10)), now, None, None)[1]
            unsent.append((unit, encode_record(OutcomeRecord(str(unit), now, row["reward"], False, f"invoice-{k}"))))
            if len(unsent) > 1000:
                yield unsent.popleft()

    return Kind(records())


def filled(broker, records, size, keyed=False, compression="lz4"):
    topic = Topic(broker, PARTITIONS)
    producer = Producer({"bootstrap.servers": broker.address, "linger.ms": 20, "compression.type": compression})
    for _ in range(size // 50_000):
        for place, value in itertools.islice(records, 50_000):
            producer.produce(topic.name, value, b"%d" % place if keyed else None, place % PARTITIONS)
        assert producer.flush(60) == 0
    return topic


def our_rate(topic, folder, size, flags, **options):
    """Until all is read. It counts from when the service listens, so connecting and loading its compiled code count."""

    def has_read_all():
        status = server.status()
        return not status["lag"] and any(part["topic"] == topic.name for part in status["partitions"]) and status

    server, name = learning_from(topic, folder, *flags, **options)
    with server:
        began = time.perf_counter()
        status = server.until(has_read_all, 600)
        rate = size / (time.perf_counter() - began)
    is_filed = any(folder.glob(f"{name}/ledger/*/*"))  # decisions are learned later, from the ledger
    assert status["rejected"] == 0 and (is_filed or status["transitions"] > 0.45 * size), status
    return rate


def joined_rate(topic, folder, size):
    """Until the ledger has stored and joined them all, and a policy is made of those that are ripe."""
    with learning_from(topic, folder)[0] as server:
        began = time.perf_counter()
        server.until(lambda: (held := server.status()["ledger"])["decisions"] + held["outcomes"] == size, 3600)
        assert server.digested(3600)["transitions"] > 0.45 * size
        return size / (time.perf_counter() - began)


def peer_rate(topic, size, deserialize):
    tuned = {"fetch.queue.backoff.ms": 1, "queued.min.messages": 1_000_000, "max.partition.fetch.bytes": 4 << 20}
    consumer = Consumer({"bootstrap.servers": topic.address, "group.id": "peer", "enable.auto.commit": False} | tuned)
    consumer.assign([TopicPartition(topic.name, k, 0) for k in range(PARTITIONS)])
    seen, began = len(consumer.consume(1, 30)), time.perf_counter()  # its own connecting does not count
    while seen < size:
        messages = consumer.consume(min(2000, size - seen), 1)
        seen += len(messages)
        for message in messages if deserialize else ():
            deserialize(message.value(), CONTEXT)
    rate = size / (time.perf_counter() - began)
    consumer.close()
    return rate


def compared(name, ours, peer):
    return [name, f"{ours / 1e6:.2f}M/s", f"{peer / 1e6:.3g}M/s", f"{ours / peer:.1f}"]


KINDS = {
    flat: "Flat JSON",
    optional: "Floats and optional fields",
    debezium: "A Debezium envelope",
    episodes: "Escaped text, `--episode` and `--time`",
    untimed_episodes: "The same without `--time`",
    uncompressed_episodes: "The same, uncompressed",
    nine_fields: "Nine raw fields and their next values",
    avro: "Avro",
    protobuf: "Protobuf",
}


def records(kinds=KINDS):
    def measured():
        for make in kinds:
            kind = make(registry)
            topic = filled(broker, kind.records, kind.size, compression=kind.compression)
            part = kind.size // 50 if kind.deserialize else kind.size // 3
            turns = [
                (our_rate(topic, folder, kind.size, kind.flags), peer_rate(topic, part, kind.deserialize))
                for _ in range(3)
            ]
            yield compared(KINDS[make], *np.median(turns, axis=0))

    with scratch_broker() as (broker, folder), StandInRegistry() as registry:
        table(["Records", "Ours", "confluent-kafka", "Ratio"], measured())


def raw_policy(size=1_500_000):
    """From when the service listens until it has published a policy of a sample of all the records, and its last."""
    with scratch_broker() as (broker, folder):
        topic = filled(broker, (kind := nine_fields()).records, size)
        peer = size / np.median([peer_rate(topic, size, None) for _ in range(3)])
        with learning_from(topic, folder, *kind.flags, "--publish-every", 1)[0] as server:
            began = time.perf_counter()
            server.published(size, 600)
            times = {"A policy of a sample of them all": time.perf_counter() - began}
            server.digested(600)
            times["The policy after the steps"] = time.perf_counter() - began
    lines = [[name, f"{ours:.1f} s", f"{peer:.1f} s", f"{ours / peer:.1f}"] for name, ours in times.items()]
    table([f"{size:,} records of raw fields", "Ours", "confluent-kafka reads them in", "Ratio"], lines)


def refit_latency(size=100_000):
    """`/v1/decide` while the service fits that many rows of raw fields, and afterwards."""
    world = worlds.retention()
    state = dict(zip(world.columns, world.log(100, 0)[0][0].tolist(), strict=True))
    request = b"/v1/decide", json.dumps({"state": state, "unit": 1, "default": "offer 0"}).encode()

    def measured(name, *flags):
        with learning_from(topic, folder, *kind.flags, "--publish-every", 1, *flags)[0] as server:
            server.until(lambda: server.status()["transitions"] >= size)
            times = [answer_times(server, lambda: f"from {size:,} transitions" in server.log, *request)]
            end = time.monotonic() + 5
            times.append(answer_times(server, lambda: time.monotonic() > end, *request))
        return [name, *(" / ".join(f"{ms:.1f}" for ms in 1e3 * np.percentile(own, [50, 99])) for own in times)]

    with scratch_broker() as (broker, folder):
        topic = filled(broker, (kind := nine_fields()).records, size)
        rows = [measured("Every core"), measured("`--threads 1`", "--threads", 1)]
    table(["Milliseconds, median / 99th percentile", "During a refit", "Afterwards"], rows)


def joining():
    with scratch_broker() as (broker, folder):
        topic = filled(broker, decisions().records, RECORDS, keyed=True)
        read = np.median([our_rate(topic, folder, RECORDS, ()) for _ in range(3)])
        joined = joined_rate(topic, folder, RECORDS)
        peer = [
            sys.executable,
            "-m",
            "benchmarks.peers.quix",
            "join",
            broker.address,
            topic.name,
            "400000",
            folder / "quix",
        ]
        quix = 400_000 / float(subprocess.check_output(peer))
    rows = [compared("Decisions and outcomes, read", read, quix), compared("Stored, joined and learned", joined, quix)]
    table(["Work", "Ours", "Quix Streams", "Ratio"], rows)
