"""Whether the ledger's work grows with its age, and whether its memory grows with its size. Parts of `make speed`."""

import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np
import psutil

from benchmarks.report import table
from benchmarks.speed.release import RELEASE, checked_out
from testbed.harness import Server, peak_megabytes
from testbed.ledgers import DAY, T0, VISITS, decision, visits

FLAGS = (
    *VISITS[:5],
    "--features",
    "idle,plan",
    "--look-ahead",
    "60d",
    "--ledger-keep",
    "9000d",
    "--publish-every",
    0.5,
)


def sent(server, records, at_once=20_000):
    for first in range(0, len(records), at_once):
        body = msgspec.json.encode(records[first : first + at_once])
        server.until(lambda body=body: server.http.post("/v1/records", content=body).is_success, 600)


def daily(days, customers=1000):
    def state(unit, rng):
        return {"idle": int(rng.integers(60)), "plan": ("basic", "plus", "pro")[unit % 3]}

    return visits(range(customers), days, seed=days[0], state=state)


def seconds_for_a_day(folder, age, options):
    """The median of nine days, each from its first request until the ledger is current again."""
    with Server(*FLAGS, "--state-dir", folder, **options) as server:
        for first in range(0, age, 30):
            sent(server, daily(range(first, first + 30)))
        server.digested(3600)
        seconds = []
        for day in range(age, age + 9):
            records, began = daily([day]), time.perf_counter()
            sent(server, records)
            server.until(lambda: server.status()["ledger"]["current"], 600)
            seconds.append(time.perf_counter() - began)
            server.digested(600)
        return np.median(seconds)


def ages(days=(30, 300)):
    def row(name, options):
        young, old = (seconds_for_a_day(Path(folder, f"{name}-{age}"), age, options) for age in days)
        return [name, f"{young:.2f} s", f"{old:.2f} s", f"{old / young:.2f}"]

    with tempfile.TemporaryDirectory() as folder:
        rows = [row("Now", {}), row(f"Release {RELEASE}", checked_out())]
    table(["One day of 1,000 customers", *(f"On {age} days" for age in days), "Ratio"], rows)


def at_width(folder, decisions, fields, text=0):
    """Three of the fields are learned from. Two last decisions come a day later, and so ripen the rest."""
    rng = np.random.default_rng(0)
    names = [f"field_{place}" for place in range(fields)]
    with Server("run", "--features", ",".join(names[:3]), "--one-step", "--state-dir", folder) as server:
        process, began = psutil.Process(server.process.pid), time.perf_counter()
        at_once = 8_000_000 // (20 * fields + text + 200)
        for first in range(0, decisions, at_once):
            rows = rng.random((min(at_once, decisions - first), fields)).round(4).tolist()
            states = (dict(zip(names, row, strict=True)) | {"note": rng.bytes(text // 2).hex()} for row in rows)
            sent(
                server,
                [decision(k % 50_000, T0 + k / 100, state, "ab"[k % 2]) for k, state in enumerate(states, first)],
                at_once,
            )
        sent(server, [decision(unit, T0 + DAY) | {"state": {names[0]: 1}} for unit in "ab"])
        assert server.digested(3600)["transitions"] > 0.9 * decisions
        learned, peak = time.perf_counter(), peak_megabytes(server.process)
        with server.http.stream("GET", "/v1/export", timeout=3600) as answer:
            size = sum(map(len, answer.raise_for_status().iter_bytes()))
        exported = time.perf_counter()
        server.http.post("/v1/erase?wait=0", json={"units": list(range(200))}).raise_for_status()
        assert server.digested(3600)["ledger"]["erased"] == 200 and size and process.is_running()
        seconds = np.diff([began, learned, exported, time.perf_counter()])
        peaks = (f"{megabytes:,.0f} MB" for megabytes in (peak, peak_megabytes(server.process)))
        return [
            f"{decisions:,}",
            f"{fields} fields" + f", {text:,} bytes of text" * bool(text),
            *(f"{s:.0f} s" for s in seconds),
            *peaks,
        ]


def widths(sizes=((300_000, 40, 0), (30_000, 200, 0), (300_000, 200, 0), (60_000, 3, 8000))):
    titles = [
        "Decisions",
        "A state",
        "Sent and learned",
        "Exported",
        "200 units erased",
        "Peak until learned",
        "Peak in all",
    ]
    with tempfile.TemporaryDirectory() as folder:
        table(titles, (at_width(Path(folder, str(place)), *size) for place, size in enumerate(sizes)))
