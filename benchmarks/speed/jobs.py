"""`spdstream decide` and `load` on large files, beside the Python client's own loop. A part of `make speed`."""

import subprocess
import tempfile
import time

import numpy as np
import pandas as pd

from benchmarks.report import table
from spdstream import PolicyClient
from testbed.harness import Server, command, peak_megabytes
from testbed.ledgers import DAY, T0

FIELDS = [f"x{place}" for place in range(10)]
MENU = ["none", "mail", "push"]


def timed(*arguments, cwd):
    """Seconds, start-up included, and peak megabytes."""
    began, peak = time.perf_counter(), 0
    process = subprocess.Popen(command(*arguments), cwd=cwd, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, peak_megabytes(process))
        time.sleep(0.05)
    assert process.returncode == 0
    return time.perf_counter() - began, peak


def customers(rows, rng):
    frame = pd.DataFrame(rng.normal(size=(rows, 10)).round(2), columns=FIELDS).assign(customer=np.arange(rows))
    action = rng.integers(3, size=rows)
    return frame.assign(action=np.array(MENU)[action], paid=rng.normal(action * frame.x0).round(2), time=T0)


def looped(server, frame, work):
    began = time.perf_counter()
    with PolicyClient(server.url, buffer=len(frame)) as client:
        for row in frame.to_dict("records"):
            work(client, row)
        assert client.flush(900) and not client.lost
    return time.perf_counter() - began


def jobs(sizes=(200_000, 1_000_000)):
    """Each work gets a new learner with a policy, which files and learns the records meanwhile."""
    lines, rng = [], np.random.default_rng(0)
    who = ("--unit", "customer")
    works = {
        "decide": (
            ("decide", "in.parquet", "-o", "out.parquet", *who, "--default", "none", "--allowed", ",".join(MENU)),
            lambda client, row: client.decide({name: row[name] for name in FIELDS}, row["customer"], "none", MENU),
        ),
        "load": (
            ("load", "in.parquet", "--as", "outcomes", *who, "--time", "time", "--reward", "paid"),
            lambda client, row: client.outcome(row["customer"], row["paid"], time=row["time"]),
        ),
    }
    for size, (name, (words, work)) in ((size, one) for one in works.items() for size in sizes):
        frame, seconds = customers(size, rng), []
        for is_ours in (True, False):
            flags = ("--features", ",".join(FIELDS), "--one-step", "--rollout", 0.5, "--ledger-keep", "9000d")
            with tempfile.TemporaryDirectory() as folder, Server("run", *flags, cwd=folder) as server:
                frame.to_parquet(f"{folder}/in.parquet", row_group_size=100_000)
                old = customers(5000, rng)
                old.assign(time=T0 - DAY * (1 + old.customer % 9)).to_parquet(f"{folder}/old.parquet")
                roles = (*who, "--time", "time", "--action", "action", "--reward", "paid", "--url", server.url)
                timed("load", "old.parquet", "--as", "decisions", *roles, cwd=folder)
                server.digested(300)
                seconds += timed(*words, "--url", server.url, cwd=folder) if is_ours else [looped(server, frame, work)]
        ours, peak, loop = seconds
        lines.append(
            [
                f"`{name}`",
                f"{size:,}",
                f"{size / ours:,.0f}",
                f"{size / loop:,.0f}",
                f"{loop / ours:.2f}",
                f"{peak:.0f} MB",
            ]
        )
        print(lines[-1], flush=True)
    table(["Command", "Rows", "Rows a second", "The client's loop", "Ratio", "Peak memory"], lines)
