"""Real Debezium on a real PostgreSQL table, through a real broker: the learner's totals must be the inserted rows'."""

import os
import random
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from decimal import Decimal
from pathlib import Path

from deploy.kafka.broker import Broker, free_port, jars
from testbed.harness import Server, Topic, wait_for

FOLDER = Path(__file__).parents[1] / "deploy" / "debezium"
ROWS = 1000  # before Debezium starts, and as many again afterwards
FLATTENED = {
    "transforms": "flat",
    "transforms.flat.type": "io.debezium.transforms.ExtractNewRecordState",
    "transforms.flat.add.fields": "op",
    "transforms.flat.delete.tombstone.handling.mode": "rewrite",
}
WAYS = {
    "plain": {},
    "flattened": FLATTENED,
    "without schemas": {"converter.schemas.enable": "false", "decimal.handling.mode": "string"},
}


@contextmanager
def postgres():
    """Yields its port, and a function that runs SQL. It refuses to run as root."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), *filter(None, [shutil.which("initdb")])]
    programs, port = (
        Path(found[-1] if found else sys.exit("this needs PostgreSQL: apt install postgresql")).resolve().parent,
        free_port(),
    )
    with tempfile.TemporaryDirectory() as folder:
        owner = {"cwd": folder, "user": "nobody" if os.geteuid() == 0 else None}
        owner["user"] and shutil.chown(folder, "nobody")
        subprocess.run(
            [programs / "initdb", "-U", "shop", "-A", "trust", "data"], check=True, capture_output=True, **owner
        )
        flags = ["-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", "", "-c", "wal_level=logical"]
        client = [
            programs / "psql",
            "-h",
            "127.0.0.1",
            "-p",
            str(port),
            "-U",
            "shop",
            "-Atv",
            "ON_ERROR_STOP=1",
            "postgres",
        ]
        with subprocess.Popen([programs / "postgres", *flags], stderr=subprocess.DEVNULL, **owner) as server:
            try:
                wait_for(lambda: subprocess.run(client, input=b"", capture_output=True).returncode == 0)
                yield port, lambda sql: subprocess.check_output(client, input=sql, text=True)
            finally:
                server.terminate()


@contextmanager
def debezium(port, number, own, folder):
    """Yields a function that gives the changes so far."""
    settings = {
        "name": (name := f"shop{number}"),
        "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
        "offset.storage": "org.apache.kafka.connect.storage.MemoryOffsetBackingStore",
        "plugin.name": "pgoutput",
        **dict.fromkeys(("topic.prefix", "slot.name", "publication.name"), name),
        "database.hostname": "127.0.0.1",
        "database.port": port,
        "database.user": "shop",
        "database.dbname": "postgres",
    } | own
    java = ["java", "-cp", f"{jars(FOLDER / 'pom.xml')}/*", FOLDER / "PrintChanges.java"]
    with (folder / name).open("w") as printed, (folder / f"{name}.log").open("w") as log:
        process = subprocess.Popen([*java, *(f"{k}={v}" for k, v in settings.items())], stdout=printed, stderr=log)

    def changes():
        assert process.poll() is None, (folder / f"{name}.log").read_text()[-3000:]
        return [line for line in (folder / name).read_bytes().split(b"\n")[:-1] if line != b"null"]

    try:
        yield changes
    finally:
        process.kill(), process.wait()


def insert(sql, chance):
    """Returns the rows' reward less their cost."""
    money = [(Decimal(chance.randint(-9999, 9999)) / 100, Decimal(chance.randint(0, 999)) / 8) for _ in range(ROWS)]
    rows = (
        f"({chance.randrange(9)}, 'größe {chance.randrange(3)}', {chance.randrange(9)}, {r}, {c})" for r, c in money
    )
    sql(f"INSERT INTO steps (state, action, next_state, reward, cost) VALUES {', '.join(rows)}")
    return sum(reward - cost for reward, cost in money)


def run(folder):
    chance = random.Random(0)
    with Broker(folder / "kafka") as broker, postgres() as (port, sql), ExitStack() as stack:
        sql(
            "CREATE TABLE steps (id serial PRIMARY KEY, at timestamp DEFAULT now(), state int, action text, "
            "next_state int, reward numeric(10, 2), cost numeric); ALTER TABLE steps REPLICA IDENTITY FULL"
        )
        total = insert(sql, chance)
        engines = [stack.enter_context(debezium(port, k, own, folder)) for k, own in enumerate(WAYS.values())]
        wait_for(lambda: all(len(changes()) >= ROWS for changes in engines), 300)
        total += insert(sql, chance)
        sql("UPDATE steps SET reward = 1000 WHERE id % 10 = 0; DELETE FROM steps WHERE id % 20 = 1")
        others = 2 * ROWS // 10 + 2 * ROWS // 20
        wait_for(lambda: all(len(changes()) >= 2 * ROWS + others for changes in engines), 300)
        for way, changes in zip(WAYS, engines, strict=True):
            (topic := Topic(broker, 2)).write(changes())
            flags = ("--reward", "reward", "--cost", "cost", "--time", "at", "--state-dir", folder / way)
            with Server("run", *topic.flags, *flags) as server:
                server.published(2 * ROWS)
                status = server.status()
            assert (status["transitions"], status["rejected"], status["skipped"]) == (
                2 * ROWS,
                0,
                {"not_an_insert": others},
            )
            assert abs(status["total_reward"] - float(total)) < 1e-6, (status["total_reward"], total)
            print(f"{way}: {2 * ROWS:,} inserts worth {total} learned, and {others} updates and deletes skipped.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch))
