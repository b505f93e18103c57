"""Streams records while killing the service and upsetting the brokers at random, then checks the result."""

import json
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import httpx
import numpy as np

from deploy.kafka.broker import free_port
from spdstream import SPD, FeatureSPD
from spdstream.cli.commands.simulate import as_records
from spdstream.learners.hindsight import Hindsight
from spdstream.mdp import systems
from spdstream.mdp.logs import uniform_samples
from testbed.harness import Server, Topic, largest_difference, wait_for

BAD_EVERY = 5000


UNITS = 500


class Work(NamedTuple):
    """Records, each with whether it is an outcome, that make up the transitions of `log`."""

    flags: tuple
    records: list
    log: dict


def garnet_log(size, seed):
    """Rewards are in 64ths, so that their sum is exact in any order."""
    log = uniform_samples(systems.garnet(200, 5), size, np.random.default_rng(seed))
    return log | {"reward": np.round(log["reward"] * 64) / 64}


def table(size, seed):
    log = garnet_log(size, seed)
    return Work((), [(False, record) for record in as_records(log)], log)


def features(size, seed):
    log = garnet_log(min(size, 20_000), seed)
    records = as_records(log, b'{"x":%d,"action":%d,"next_x":%d,"reward":%a}')
    return Work(("--features", "x", "--gamma", 0.5), [(False, record) for record in records], log)


def join(size, seed):
    """Units decide in turn. Each reward comes on another topic, in two halves, of which one is sent twice."""
    log, records = garnet_log(size // 4, seed), []
    size = len(log["state"])
    log |= {"next_state": np.roll(log["state"], -UNITS), "done": np.arange(size) >= size - UNITS}
    for k, (state, action, _, reward, done) in enumerate(zip(*(c.tolist() for c in log.values()), strict=True)):
        records.append((False, b'{"unit":%d,"at":%d,"state":%d,"action":%d}' % (k % UNITS, k, state, action)))
        outcome = b'{"unit":%d,"at":%d.5,"reward":%a,"done":%d,"id":%%d}' % (k % UNITS, k, reward / 2, done)
        records += [(True, outcome % name) for name in (2 * k, 2 * k + 1, 2 * k)]
    # A few such records would pass for a slip, if a partition that was down brought many older ones after them.
    records += [(True, b'{"unit":"clock","at":1000000,"reward":0}')] * 60
    return Work(("--episode", "unit", "--time", "at", "--outcome-wait", 15_000, "--gamma", SPD().gamma), records, log)


def produce(topics, records, allowed):
    """An idempotent producer that outlasts every outage. `allowed[0]` paces it to span the faults."""
    producer = topics[0].producer(delivery_timeout_ms=600_000, max_block_ms=600_000, reconnect_backoff_max_ms=500)
    futures = []
    for number, (is_outcome, record) in enumerate(records):
        while number >= allowed[0] * len(records):
            time.sleep(0.01)
        # The clock's records are far in the future, so they must overtake nothing.
        if b"clock" in record and b"clock" not in records[number - 1][1]:
            producer.flush(600), time.sleep(1)
        futures.append(producer.send(topics[is_outcome].name, record))
        if number % BAD_EVERY == 1:
            futures.append(producer.send(topics[0].name, b"bad %d" % number))
        if len(futures) >= 10_000 or number == len(records) - 1:
            for future in futures:
                future.get(600)
            futures.clear()
    producer.close(5)


def crash(brokers, chance):
    (broker := chance.choice(brokers)).kill(), broker.start()


def pause(brokers, chance):
    (broker := chance.choice(brokers)).send(signal.SIGSTOP), time.sleep(12), broker.send(signal.SIGCONT)


def rolling_restart(brokers, chance):
    for broker in brokers:
        broker.send(signal.SIGTERM), broker.wait(), broker.start(), time.sleep(3)


def watch(port, served, stop):
    with httpx.Client(base_url=f"http://127.0.0.1:{port}") as http:
        while not stop.wait(0.1):
            with suppress(httpx.HTTPError):
                status = http.get("/v1/status").json()
                served.append((status["policy_version"], (status["policy"] or {}).get("transitions")))


def run(folder, brokers, work, kills, upsets, seed=0):
    """`upsets` are functions that disturb the brokers."""
    chance, port, allowed, served, stop = random.Random(seed), free_port(), [0], [], threading.Event()
    faults, transitions = chance.sample([None] * kills + upsets, kills + len(upsets)), len(work.log["reward"])
    topic, outcomes = Topic(brokers, partitions=4), Topic(brokers, partitions=2)
    arguments = ("run", *topic.flags, *work.flags, "--state-dir", folder, "--port", port, "--publish-every", 0.3)
    arguments += (
        "--dead-letter-topic",
        f"{topic.name}-dead",
        *["--outcome-topic", outcomes.name] * ("done" in work.log),
    )
    server = Server(*arguments, wait=False)
    with ThreadPoolExecutor(3) as threads:
        try:
            producing, upset = threads.submit(produce, (topic, outcomes), work.records, allowed), None
            threads.submit(watch, port, served, stop)
            for number, fault in enumerate(faults):
                if chance.random() < 0.85:  # the rest strike during start-up
                    server.wait_until_listening()
                began, seconds = time.monotonic(), chance.uniform(0.2, 2.5)
                while (share := (time.monotonic() - began) / seconds) < 1:
                    allowed[0] = (number + share) / (len(faults) + 0.5)
                    time.sleep(0.02)
                assert server.process.poll() is None, server.log
                if fault:  # kills go on meanwhile
                    upset and upset.result()
                    upset = threads.submit(fault, brokers, random.Random(number))
                else:
                    server.kill()
                    server = Server(*arguments, wait=False)
            allowed[0] = 1
            upset and upset.result(), producing.result(), server.wait_until_listening()
            policy, bad = server.published(transitions, 300), len(range(1, len(work.records), BAD_EVERY))
            server.until(lambda: server.status()["lag"] == 0 and server.status()["rejected"] >= bad)
            status = server.status()

            def versions():
                return [int(dict(record.headers)["version"]) for record in topic.read(f"{topic.name}-policy")]

            wait_for(lambda: max(versions(), default=0) >= policy.version, explain=lambda: server.log)
            assert server.stop() == 0, server.log
        finally:
            stop.set()
            allowed[0] = 1
            server.kill()
    on_topic, letters = versions(), [record.value.decode() for record in topic.read(f"{topic.name}-dead")]
    for path in folder.glob("dead-letters*.jsonl"):
        letters += [json.loads(line)["value"] for line in path.read_text().splitlines()]

    assert (status["transitions"], status["rejected"], len(set(letters))) == (transitions, bad, bad), status
    assert status["total_reward"] == work.log["reward"].sum()
    if policy.rules:
        held = FeatureSPD.load(max(folder.glob("checkpoint-*")))._sample.log().reward
        assert Counter(held.tolist()) == Counter(work.log["reward"].tolist())
    else:
        (undisturbed := SPD()).learn_many(work.log)
        if "done" in work.log:  # all units end at one age, which is hidden state, and `undisturbed` knows no units
            (table := SPD.load(max(folder.glob("checkpoint-*"))))._hindsight = Hindsight()
            policy = table.policy()
        assert largest_difference(policy, undisturbed.policy()) < 1e-7
    assert all(earlier < later for earlier, later in pairwise(on_topic)), on_topic
    assert all(earlier[0] < later[0] or earlier == later for earlier, later in pairwise(served))
    return (
        f"{transitions:,} transitions and {bad} bad records, through {kills} kills of the service and {len(upsets)} "
        f"upsets of the brokers: counts and reward exact, {len(letters) - bad} dead letters repeated, and "
        f"{len(on_topic)} versions on the topic, none going back."
    )
