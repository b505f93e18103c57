"""The parts of the speed benchmark that run the service against a real broker on the same machine."""

import socket
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import numpy as np
from confluent_kafka import Producer

from benchmarks.report import table
from deploy.kafka.broker import Broker
from spdstream.cli.commands.simulate import as_records
from spdstream.mdp import systems
from spdstream.mdp.logs import uniform_samples
from spdstream.runtime.storage import blocks_of
from spdstream_connectors.kafka.policy_topic import read_newest
from testbed.harness import Server, Topic, peak_megabytes

RECORDS = 5_000_000


@contextmanager
def scratch_broker():
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder) / "kafka") as broker:
        yield broker, Path(folder)


def filled(broker, size, n_states=500):
    """One JSON transition a record, in uncompressed batches of up to 1 MB, as librdkafka writes them."""
    topic, model, rng = Topic(broker), systems.garnet(n_states, 10), np.random.default_rng(0)
    producer = Producer({"bootstrap.servers": broker.address, "enable.idempotence": True, "linger.ms": 20})
    for _ in range(size // 100_000):
        for record in as_records(uniform_samples(model, 100_000, rng)):
            producer.produce(topic.name, record, b"k")
        assert producer.flush(60) == 0
    return topic


def learning_from(topic, folder, *flags, **options):
    name = f"run-{time.time_ns()}"
    options.setdefault("env", dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), ""))  # as a user runs it
    return Server("run", *topic.flags, "--policy-topic", name, "--state-dir", folder / name, *flags, **options), name


def seconds_to_policy(topic, folder):
    """From the moment the service listens until the policy of all records can be read from its topic."""
    server, policy_topic = learning_from(topic, folder, "--publish-every", 0.5)
    with server, closing(topic.cluster.consumer()) as consumer:
        began = time.perf_counter()
        server.until(lambda: f"from {RECORDS:,} transitions" in server.log, 600)
        server.until(lambda: (newest := read_newest(consumer, policy_topic)) and newest.policy.transitions == RECORDS)
        return time.perf_counter() - began


def kafka():
    with scratch_broker() as (broker, folder):
        topic = filled(broker, RECORDS)
        ours = np.median([seconds_to_policy(topic, folder) for _ in range(3)])
        peer = [
            sys.executable,
            "-m",
            "benchmarks.peers.quix",
            "learn",
            broker.address,
            topic.name,
            "500000",
            folder / "quix",
        ]
        ours, quix = RECORDS / ours, 500_000 / float(subprocess.check_output(peer))
    row = ["Broker to published policy", f"{ours / 1e6:.3g}M/s", f"{quix / 1e3:.0f}k/s", f"{ours / quix:.3g}"]
    table(["Work", "Ours", "Q-learning in Quix Streams", "Ratio"], [row])


def answer_times(server, until, path=b"/v1/act", body=b'{"state":7}'):
    """Seconds for each request on one connection, with 2 ms between them."""
    request, times = (
        b"POST %b HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%b" % (path, len(body), body),
        [],
    )
    with socket.create_connection(("127.0.0.1", httpx.URL(server.url).port)) as connection:
        while not until():
            began, answer = time.perf_counter(), b""
            connection.sendall(request)
            while not answer.endswith(b"}"):
                answer += connection.recv(4096)
            times.append(time.perf_counter() - began)
            assert answer.startswith(b"HTTP/1.1 200")
            time.sleep(0.002)
    return times


def latency():
    busy, idle, size = [], [], 4 * RECORDS
    with scratch_broker() as (broker, folder):
        topic = filled(broker, size)
        for _ in range(3):
            with learning_from(topic, folder, "--publish-every", 1)[0] as server:
                server.published(1)
                busy += answer_times(server, lambda: f"from {size:,} transitions" in server.log)
                end = time.monotonic() + 5
                idle += answer_times(server, lambda end=end: time.monotonic() > end)
    rows = []
    for share in (50, 99):
        ours, peer = np.percentile(busy, share), np.percentile(idle, share)
        work = f"`/v1/act` p{share} while consuming flat out, against idle"
        rows.append([work, f"{ours * 1e3:.2f} ms", f"{peer * 1e3:.2f} ms", f"{ours / peer:.2g}"])
    table(["Work", "Ours", "Peer", "Ratio"], rows)


def sizes():
    """The whole service at its defaults, on 20M records. Also what one window of a reduction would hold."""
    rows, size = [], 4 * RECORDS
    for n_states in (500, 10_000, 100_000):
        with scratch_broker() as (broker, folder):
            server, name = learning_from(filled(broker, size, n_states), folder)
            with server:
                began = time.perf_counter()
                server.until(lambda server=server: server.status()["transitions"] == size, 900)
                rate = size / (time.perf_counter() - began)
                snapshot, status = len(server.published(size).to_json()), server.status()
                peak = peak_megabytes(server.process)
            latest = max((folder / name).glob("checkpoint-*"))
            checkpoint = sum(path.stat().st_size for path in (latest, *blocks_of(latest)))
        megabytes = (f"{amount / 1e6:,.1f} MB" for amount in (snapshot, checkpoint))
        times = (f"{seconds:.2f} s" for seconds in (status["solve_seconds"], status["checkpoint"]["seconds"]))
        rows.append([f"{n_states:,}", f"{rate / 1e6:.2f}M/s", f"{peak:,.0f} MB", *megabytes, *times])
    table(["States", "Records", "Peak memory", "Snapshot", "Checkpoint", "Solve", "Writing a checkpoint"], rows)

    rows = []
    for n_states in (500, 10_000, 100_000):
        log = uniform_samples(systems.garnet(n_states, 10), 10**9 // 60, np.random.default_rng(0))
        keys = (log["state"] * 10 + log["action"]) * n_states + log["next_state"]
        windows = (keys[: len(keys) * seconds // 60] for seconds in (5, 60))
        rows.append([f"{n_states:,}", *(f"{len(window) / len(np.unique(window)):.3g}" for window in windows)])
    table(["States, at a billion an hour", "Transitions a row, 5 s windows", "60 s windows"], rows)
