"""Kills the service while it writes, merges, voids and erases, and checks that the ledger holds each record once."""

import itertools
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import duckdb
import httpx

from deploy.kafka.broker import free_port
from spdstream.deciding.records import encode_record
from testbed.harness import Server, Topic
from testbed.ledgers import DAY, T0, decision, outcome

UNITS, A_DAY = 200, 10  # rounds
STRETCH = {"since": T0 + DAY, "until": T0 + 2 * DAY}


def round_of(number, prefix):
    """A decision and an outcome for each unit. One more unit comes only in this round, and may be erased."""
    now, names = T0 + number * DAY / A_DAY, [*(f"{prefix}-{k}" for k in range(UNITS)), f"{prefix}-once-{number}"]
    decided = [decision(name, now, f"s{k % 5}", "ab"[k % 2], decision_id=number) for k, name in enumerate(names)]
    return decided + [outcome(name, now + 60, k % 7, id=number) for k, name in enumerate(names)]


class Caller:
    """It asks again until it is answered, as a client does, so a kill makes it send some things twice."""

    def __init__(self, port, topic):
        self.http, self.topic = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60), topic
        self.acknowledged, self.erased, self.rounds = [], set(), 0
        self.stop = threading.Event()

    def ask(self, method, path, **body):
        deadline = time.monotonic() + 1200  # on a busy machine, no life between two kills may last for an erasure
        while time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if (response := self.http.request(method, path, **body)).status_code == 200:
                    return response
                assert response.status_code in (202, 503), response.text
            time.sleep(0.05)
        raise TimeoutError(path)

    def write(self):
        while not self.stop.wait(0.05):
            by_http, by_kafka = round_of(self.rounds, "http"), round_of(self.rounds, "kafka")
            self.topic.write(list(map(encode_record, by_kafka)))
            self.ask("POST", "/v1/records", json=by_http)
            self.acknowledged += by_http + by_kafka
            self.rounds += 1

    def repair(self):
        for turn in itertools.count():
            if self.stop.wait(0.3):
                break
            self.ask("POST", "/v1/void", json=STRETCH)
            if self.rounds:
                unit = f"{('http', 'kafka')[turn % 2]}-once-{self.rounds - 1}"
                self.ask("DELETE", f"/v1/units/{unit}")
                self.erased.add(unit)
            with suppress(httpx.TransportError):
                self.http.post("/v1/void", json=STRETCH | {"undo": True})
        self.ask("POST", "/v1/void", json=STRETCH)


def run(folder, brokers, kills, seed=0):
    chance, port, topic, struck = random.Random(seed), free_port(), Topic(brokers, partitions=2), Counter()
    arguments = ("run", *topic.flags, "--state-dir", folder, "--port", port, "--publish-every", 0.3)
    caller, server = Caller(port, topic), Server(*arguments)

    def manifest():
        path = folder / "ledger/ledger.json"
        return path.read_bytes() if path.exists() else b'"erasing":[],"voids":[]'

    signs = {
        "writing": lambda: any((folder / "ledger/incoming").iterdir()),
        "flushing or merging": lambda: any(folder.glob("ledger/scratch/*-*")),
        "erasing": lambda: b'"erasing":[]' not in manifest(),
        "voided": lambda: b'"voids":[]' not in manifest(),
    }
    with ThreadPoolExecutor(2) as threads:
        try:
            jobs = [threads.submit(caller.write), threads.submit(caller.repair)]
            for _, wanted in zip(range(kills), itertools.cycle(signs.values())):
                time.sleep(chance.uniform(0.2, 3))
                deadline = time.monotonic() + 3
                while not wanted() and time.monotonic() < deadline:
                    time.sleep(0.001)
                assert server.process.poll() is None, server.log
                server.kill()
                struck.update(name for name, sign in signs.items() if sign())
                server = Server(*arguments)
            caller.stop.set()
            for job in jobs:
                job.result()
            kept = [record for record in caller.acknowledged if record["unit"] not in caller.erased]
            server.until(
                lambda: not server.status()["lag"] and server.digested()["ledger"]["outcomes"] >= len(kept) / 2
            )
            status = server.digested()
            assert server.stop() == 0, server.log
        finally:
            caller.stop.set()
            server.kill()

    query = "SELECT kind, unit, coalesce(decision_id, outcome_id) FROM read_parquet(?)"
    held = duckdb.execute(query, [f"{folder}/ledger/records/*/*.parquet"]).fetchall()
    wanted = [
        (record["spdstream"], record["unit"], str(record.get("id", record.get("decision_id")))) for record in kept
    ]
    assert Counter(held) == Counter(wanted)
    assert status["ledger"]["reward"] == sum(record.get("reward", 0) for record in kept)
    assert not status["trouble"].keys() & {"ledger", "damage"}
    assert len(status["ledger"]["voids"]) == 1 and status["ledger"]["erased"] == len(caller.erased)
    return (
        f"{len(kept):,} records, each held once, and {len(caller.erased)} units erased, through {kills} kills: "
        + ", ".join(f"{size} while {name}" for name, size in struck.items())
    )
