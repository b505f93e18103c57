"""Runs the service for ten times a usual run on a fixed set of states, and checks that memory and disk stay flat."""

import argparse
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.report import table
from deploy.kafka.broker import Broker
from spdstream.cli.commands.simulate import as_records
from spdstream.mdp import systems
from spdstream.mdp.logs import uniform_samples
from testbed.harness import Server, Topic

ROUND = 10_000


def disk(folder):
    size = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):
            size += path.stat().st_size
    return size


def run(folder, usual):
    """Half of the transitions come by Kafka and half by HTTP, among bad records, questions and scrapes."""
    model, rng, state, tenths = systems.garnet(200, 5), np.random.default_rng(0), folder / "state", []
    with Broker(folder / "kafka") as broker:
        topic = Topic(broker, 3)
        producer = topic.producer()
        flags = (
            "--state-dir",
            state,
            "--publish-every",
            0.2,
            "--keep-snapshots",
            20,
            "--max-dead-letter-bytes",
            200_000,
        )
        with Server("run", *topic.flags, *flags, "--half-life", 100_000) as server:
            process, began = psutil.Process(server.process.pid), time.monotonic()
            for tenth in range(1, 11):
                samples = []
                for _ in range(usual // ROUND):
                    records = as_records(uniform_samples(model, ROUND, rng))
                    for record in [*records[::2], *(rng.bytes(30) for _ in range(20))]:
                        producer.send(topic.name, record)
                    server.http.post("/v1/transitions", content=b"[%b]" % b",".join(records[1::2])).raise_for_status()
                    server.http.post("/v1/act", json={"state": int(rng.integers(10**9))})
                    for route in ("/metrics", "/v1/policy", "/v1/states"):
                        server.http.get(route)
                    samples.append((process.memory_info().rss / 1e6, disk(state) / 1e6, process.num_fds()))
                producer.flush()
                version = server.published(tenth * usual).version
                tenths.append([tenth * usual, version, *np.median(samples, axis=0)])
        producer.close()
    table(
        ["Transitions", "Version", "Memory, MB", "Disk, MB", "Open files"],
        [[f"{x:,.1f}".removesuffix(".0") for x in row] for row in tenths],
    )
    print(f"{time.monotonic() - began:.0f} s")
    early, late = np.array(tenths)[[1, -1], 2:]
    assert (late <= early * [1.05, 1.2, 1.2]).all(), "something grew"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--usual", type=int, default=2_000_000, help="transitions in a usual run: the fault run's")
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch), parser.parse_args().usual)
