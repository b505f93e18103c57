"""This release beside the last, on the same work. These are parts of `make speed`."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.report import table
from benchmarks.speed import records
from benchmarks.speed.kafka import scratch_broker
from testbed.harness import Server, command, environment
from testbed.registry import StandInRegistry
from testbed.systems import worlds
from testbed.systems.raw_logs import action_labels, categories

RELEASE = "9579635"
KINDS = records.KINDS | {records.decisions: "Decisions and outcomes"}
_HEADERS = ["Work", "Now", f"Release {RELEASE}", "Times as fast"]


def checked_out():
    """It stays in the cache, and so does its compiled code."""
    root = Path(__file__).parents[2]
    if not (folder := root / ".cache" / f"release-{RELEASE}").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "spdstream", "connectors"], cwd=root)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return {"cwd": folder, "env": {"PYTHONPATH": f"{folder}:{folder / 'connectors'}"}}


def release():
    """Every kind of the part `records`, on half as many."""

    def measured():
        for make, name in KINDS.items():
            kind = make(registry)
            size = kind.size // 2
            topic = records.filled(broker, kind.records, size, make is records.decisions, kind.compression)
            turns = [
                [records.our_rate(topic, folder, size, kind.flags, **options) for options in ({}, checked_out())]
                for _ in range(4)
            ]
            yield records.compared(name, *np.median(turns[1:], axis=0))  # the first turn may compile

    with scratch_broker() as (broker, folder), StandInRegistry() as registry:
        table(["Records", "Now", f"Release {RELEASE}", "Ratio"], measured())


def _in_turns(work, turns):
    """Median seconds, now and on the release, after a turn that may compile."""
    return np.median([[work(options) for options in ({}, checked_out())] for _ in range(turns + 1)][1:], axis=0)


def _seconds_row(name, now, then):
    return [name, f"{now:.3g} s", f"{then:.3g} s", f"{then / now:.2f}"]


def listening():
    def start(options):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            with Server("run", "--state-dir", folder, **options) as server:
                server.status()
                return time.perf_counter() - began

    table(_HEADERS, [_seconds_row("From `spdstream run` to its first answer", *_in_turns(start, 7))])


def fitting(rows=100_000):
    """The whole command, on as many cores as each takes by itself."""
    world = worlds.retention()
    fields, action, following, reward, done, _ = world.log(rows, 0)
    names = [*world.columns, *(f"next_{name}" for name in world.columns)]
    log = pd.DataFrame(np.hstack([fields, following]), columns=names)
    log = log.assign(action=np.array(action_labels(world))[action], reward=reward, done=done)
    flags = ("--features", ",".join(world.columns), "--categories", ",".join(categories(world)), "--gamma", world.gamma)
    unlimited = {name: value for name, value in environment().items() if not name.endswith("_NUM_THREADS")}

    def fit(path, cwd=None, env=None, more=()):
        began = time.perf_counter()
        arguments = command("fit", path, *flags, *more, "-o", path.with_suffix(".json"))
        subprocess.run(arguments, cwd=cwd, env=unlimited | (env or {}), stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        log.to_csv(whole := Path(folder, "log.csv"), index=False)
        log[:500].to_csv(short := Path(folder, "short.csv"), index=False)
        fit(short), fit(short, **checked_out())  # these may compile
        then, now, alone = fit(whole, **checked_out()), fit(whole), fit(whole, more=("--threads", 1))
    table(
        _HEADERS, [_seconds_row(f"`fit` on {rows:,} rows", now, then), _seconds_row("With `--threads 1`", alone, then)]
    )
