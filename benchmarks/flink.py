"""Runs the Flink job against a real broker, fails a task manager on the way, and compares with the raw topic."""

import argparse
import json
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
from confluent_kafka import Producer

from deploy.kafka.broker import Broker, jars
from spdstream.mdp import systems
from spdstream.mdp.logs import uniform_samples
from testbed.harness import Server, Topic, command, largest_difference, wait_for

FOLDER = Path(__file__).parents[1] / "deploy" / "flink"
GOOD = b'{"obs":{"id":1},"action":"a0","next_obs":{"id":2},"cost":1%b}'
BAD = [
    b"{broken",
    b"",
    GOOD.replace(b"a0", b"\xff") % b"",
    GOOD % b"" + b"{}",
    GOOD % b"e999",
    GOOD % b',"done":"perhaps"',
    GOOD.replace(b'"cost":1', b'"cost":NaN') % b"",
    GOOD.replace(b'"cost":1', b'"cost":"NaN"') % b"",
    GOOD.replace(b'"a0"', b"null") % b"",
    GOOD.replace(b'"a0"', b'{"x":2}') % b"",
    GOOD.replace(b'{"id":2}', b"null") % b"",
]
# The learner and the job must agree on these: the first are counted, and the second are skipped.
ODD = [
    GOOD % more
    for more in (b',"done":"Yes"', b',"done":1.0', b',"done":"f"', b',"done":null', b',"op":"u"', b',"__op":"r"')
]
ODD += [GOOD % more for more in (b',"action":2', b',"obs":{"id":3}', b',"note":"}"', b',"old":{"action":2}')]
SKIPPED = [
    GOOD % more for more in (b',"__op":"u"', b',"__op":null', b',"__deleted":"true"', b',"__deleted":true,"__op":"c"')
]
SKIPPING_HEADERS = [("__op", b"u"), ("__op", b'"d"'), ("__deleted", b"true"), ("__debezium.oldkey", b'{"id":1}')]
# The learner reads these as endings, or opens them. The job cannot, so it must set them aside rather than count them.
BEYOND_IT = [
    GOOD % more for more in (b',"terminations":true', b',"Is Done":1', b',"DONE":true', b',"op":"d","after":null')
]
MAPPING = ("--state", "obs.id", "--cost", "cost")


def records(size):
    """Nested fields, a cost, endings, and labels that are integers, texts and tuples."""
    rng = np.random.default_rng(0)
    log, labels = uniform_samples(systems.garnet(50, 5), size, rng), ["a0", 'é"\\', 2, [3, "x"], "[4"]
    costs, endings = rng.normal(size=size) - log["reward"], rng.random(size) < 0.02
    for state, action, following, cost, done in zip(
        log["state"], log["action"], log["next_state"], costs, endings, strict=True
    ):
        record = {"obs": {"id": int(state)}, "action": labels[action], "next_obs": {"id": int(following)}, "cost": cost}
        yield json.dumps(record | ({"done": True, "next_obs": None} if done else {})).encode()


class Cluster:
    def __init__(self, script, folder):
        (folder / "job.sql").write_text(script)
        self.log = folder / "flink.log"
        java = [
            "java",
            "-Xmx2g",
            "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
            "-cp",
            f"{jars(FOLDER / 'pom.xml')}/*",
        ]
        java += [f"--add-opens=java.base/java.{name}=ALL-UNNAMED" for name in ("lang", "util")]
        with self.log.open("w") as log:
            arguments = [*java, FOLDER / "LocalCluster.java", folder / "job.sql", folder / "checkpoints"]
            self.process = subprocess.Popen(
                arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True
            )

    def core_seconds(self):
        return sum(psutil.Process(self.process.pid).cpu_times()[:2])

    def ask(self, line=""):
        """The numbers of completed and restored checkpoints."""
        print(line, file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline().split()
        assert answer, self.log.read_text()[:6000]
        return tuple(map(int, answer))


def run(folder, transitions):
    everything, part = [*ODD, *records(transitions - len(ODD))], transitions // 6
    with Broker(folder / "kafka") as broker:
        raw, counts, dead = Topic(broker, 4), Topic(broker, 2), Topic(broker)
        (other := Topic(broker)).write(BEYOND_IT)
        flags = (
            *raw.flags,
            "--topic",
            other.name,
            *MAPPING,
            "--counts-topic",
            counts.name,
            "--dead-letter-topic",
            dead.name,
            "--window",
            2,
        )
        raw.write([*everything[1:part], *BAD, *SKIPPED, None])
        with closing(raw.producer()) as producer:
            for header in SKIPPING_HEADERS:
                producer.send(raw.name, GOOD % b"", headers=[header]).get(30)
            producer.send(raw.name, everything[0], headers=[("__op", b"c"), ("__deleted", b"false")]).get(30)
        flink = Cluster(subprocess.check_output(command("flink", *flags), text=True), folder)
        try:
            with Server("run", *counts.flags, "--state-dir", folder / "counts", "--publish-every", 1) as reduced:
                wait_for(lambda: flink.ask()[0] >= 2, 180, flink.log.read_text)
                reduced.published(1, 180)
                raw.write(everything[part : 2 * part])
                flink.ask("fail")  # with records in open windows and open transactions
                raw.write(everything[2 * part : 3 * part])
                raw.write(everything[3 * part :])
                reduced.published(transitions, 600)
                time.sleep(10)  # anything counted twice would arrive by now
                status, policy, restores = reduced.status(), reduced.policy(), flink.ask()[1]
        finally:
            flink.process.kill()
        with Server("run", *raw.flags, *MAPPING, "--state-dir", folder / "raw", "--publish-every", 1) as direct:
            difference = largest_difference(direct.published(transitions), policy)
            assert direct.status()["rejected"] == len(BAD)
        assert (status["transitions"], status["rejected"]) == (transitions, 0), status
        assert restores >= 1 and difference < 1e-7, (restores, difference)
        assert sorted(letter.value for letter in dead.read()) == sorted(BAD + BEYOND_IT)
        print(
            f"{transitions:,} transitions became {len(counts.read()):,} rows, through {restores} recovery. The count "
            f"is exact, {len(BAD)} bad records were dead-lettered once each, and probabilities are within "
            f"{difference:.0e} of those from the raw topic."
        )


def rate(folder, size):
    """Records a second of one core, on a backlog. An equal one goes first, while Java compiles the job."""
    values = list(records(100_000))
    with Broker(folder / "kafka") as broker:
        raw, counts, dead = Topic(broker, 4), Topic(broker, 2), Topic(broker)
        flags = (*raw.flags, *MAPPING, "--counts-topic", counts.name, "--dead-letter-topic", dead.name)
        flink = Cluster(subprocess.check_output(command("flink", *flags), text=True), folder)
        producer = Producer({"bootstrap.servers": broker.address, "linger.ms": 20, "compression.type": "lz4"})
        try:
            with Server("run", *counts.flags, "--state-dir", folder / "counts", "--publish-every", 1) as reduced:
                for total in (size, 2 * size):
                    spent = flink.core_seconds()
                    for place in range(size):
                        producer.produce(raw.name, values[place % len(values)], None, place % 4)
                        assert (place + 1) % 50_000 or producer.flush(60) == 0
                    assert producer.flush(60) == 0
                    reduced.published(total, 900)
                print(f"Flink read {size / (flink.core_seconds() - spent):,.0f} records per second of one core.")
        finally:
            flink.process.kill()
            del producer  # before the broker goes; the pinned confluent-kafka has no close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--transitions", type=int, default=600_000)
    parser.add_argument("--backlog", type=int, default=3_000_000, help="how many records the rate is measured on")
    given = parser.parse_args()
    for part, size in ((run, given.transitions), (rate, given.backlog)):
        with tempfile.TemporaryDirectory() as scratch:
            part(Path(scratch), size)
