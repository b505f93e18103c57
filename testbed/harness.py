"""Runs the real command as a process, and feeds real topics."""

import os
import re
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import httpx
from kafka import KafkaProducer, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from spdstream import Policy
from spdstream_connectors.kafka.cluster import Cluster


def wait_for(condition, seconds=90, explain=str):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s in vain\n{explain()}")
        time.sleep(0.05)
    return result


def command(*arguments):
    return [sys.executable, "-m", "spdstream", *map(str, arguments)]


def launch(arguments, **options):
    return subprocess.Popen(command(*arguments), **options)


def environment(**variables):
    return {name: value for name, value in os.environ.items() if not name.startswith("SPDSTREAM_")} | variables


def peak_megabytes(process):
    """The most memory that a running process has held, on Linux; 0 once it has ended."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0


class Server:
    """`spdstream run` or `serve`, on a free port unless the arguments name one."""

    def __init__(self, *arguments, env=None, wait=True, launch=launch, **options):
        arguments = arguments if "--port" in arguments else (*arguments, "--port", 0)
        self._log = tempfile.NamedTemporaryFile()  # noqa: SIM115
        self.process = launch(arguments, stderr=self._log, env=environment(**env or {}), **options)
        token = (env or {}).get("SPDSTREAM_TOKEN")
        self.http = httpx.Client(headers={"Authorization": f"Bearer {token}"} if token else {}, timeout=90)
        if wait:
            self.wait_until_listening()

    @property
    def log(self):
        return Path(self._log.name).read_text()

    def wait_until_listening(self):
        self.url = self.until(lambda: re.search(r"serving at (\S+)", self.log))[1].replace("0.0.0.0", "127.0.0.1")
        self.http.base_url = self.url

    def until(self, condition, seconds=90):
        def checked():
            if not (result := condition()) and self.process.poll() is not None:
                raise RuntimeError(f"the process ended with {self.process.returncode}:\n{self.log}")
            return result

        return wait_for(checked, seconds, lambda: self.log)

    def status(self):
        return self.http.get("/v1/status").raise_for_status().json()

    def policy(self):
        return Policy.from_json(self.http.get("/v1/policy").raise_for_status().content)

    def published(self, transitions, seconds=90):
        """Wait for a policy from at least this many transitions."""
        self.until(lambda: (self.status()["policy"] or {}).get("transitions", -1) >= transitions, seconds)
        return self.policy()

    def digested(self, seconds=90, may_fail=False):
        """Wait until all that was sent has gone through the ledger, and a policy was made of it. Returns the status."""

        def settled():
            status = self.status()
            offered = [found["transitions"] for found in (status["policy"], status["candidate"]) if found]
            waits = (
                status["candidate"]
                or (status["policy"] or {}).get("gate") == "proven"
                or (status["policy"] or {}).get("pinned")
            )
            made = status["transitions"] in (0, *offered) or waits
            has_failed = may_fail and "a refit failed" in str(status["trouble"])  # then no policy is coming
            is_over = (made and not status["unpublished_seconds"]) or has_failed
            return status["ledger"]["current"] and is_over and status

        return self.until(settled, seconds)

    def post(self, rows):
        return self.http.post("/v1/transitions", json=rows).raise_for_status().json()

    def record(self, records):
        """Returns the status once they are digested."""
        self.http.post("/v1/records", json=records).raise_for_status()
        return self.digested()

    def metric(self, name, **labels):
        samples = (
            s for family in text_string_to_metric_families(self.http.get("/metrics").text) for s in family.samples
        )
        return next((s.value for s in samples if s.name == f"spdstream_{name}" and s.labels == labels), None)

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()
        self.http.close()
        self._log.close()


class Topic:
    def __init__(self, broker, partitions=1, configs=None, create=True):
        """`broker` may be a list of them."""
        self.address = ",".join(each.address for each in (broker if isinstance(broker, list) else [broker]))
        self.name, self.partitions, self.cluster = f"t-{uuid.uuid4().hex[:10]}", partitions, Cluster(self.address)
        if create:
            self.create(configs)

    @property
    def flags(self):
        return ("--kafka", self.address, "--topic", self.name)

    def create(self, configs=None):
        self.cluster.ensure_topic(self.name, self.partitions, configs)

    def admin(self, method, *arguments):
        admin = self.cluster.admin()
        try:
            return getattr(admin, method)(*arguments)
        finally:
            admin.close()

    def producer(self, **settings):
        return KafkaProducer(
            bootstrap_servers=self.address.split(","), **{"linger_ms": 20, "batch_size": 1 << 16} | settings
        )

    def write(self, values, **settings):
        """Deal the values out over the partitions."""
        producer = self.producer(**settings)
        futures = [
            producer.send(self.name, value, b"k", partition=k % self.partitions) for k, value in enumerate(values)
        ]
        producer.flush(60)
        producer.close(5)
        return [future.get(0) for future in futures]

    def read(self, name=None):
        """Every committed record of this topic, or of a one-partition topic called `name`."""
        consumer, records = self.cluster.consumer(), []
        partitions = [TopicPartition(name or self.name, k) for k in range(1 if name else self.partitions)]
        consumer.assign(partitions)
        for partition, first in consumer.beginning_offsets(partitions).items():
            consumer.seek(partition, first)
        ends = consumer.end_offsets(partitions)
        while any(consumer.position(partition) < end for partition, end in ends.items()):
            records += [record for run in consumer.poll(100).values() for record in run]
        consumer.close()
        return records


def largest_difference(one, other):
    """Between two policies' probabilities."""
    assert one.states == other.states
    pairs = ((one.probabilities(state), other.probabilities(state)) for state in one.states)
    return max(abs(share - theirs[action]) for mine, theirs in pairs for action, share in mine.items())


def demo_until(program, gap_closed, **options):
    """Runs the demo until its policy has closed that share of the gap, however long it takes. Returns its output."""
    lines = []
    with subprocess.Popen(
        [*program, "--port", "0", "--seconds", "240"], stdout=subprocess.PIPE, text=True, **options
    ) as demo:
        for line in demo.stdout:
            lines.append(line)
            if (found := re.search(r"gap closed (\S+)%", line)) and float(found[1]) > 100 * gap_closed:
                demo.terminate()
                assert demo.wait(60) == 0
                return "".join(lines)
    raise AssertionError("".join(lines))
