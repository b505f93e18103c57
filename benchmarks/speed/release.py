"""Reading from Kafka, beside the last release on the same topics. A part of `make speed`."""

import subprocess
from pathlib import Path

import numpy as np

from benchmarks.report import table
from benchmarks.speed import records
from benchmarks.speed.kafka import scratch_broker

RELEASE = "177367c"
KINDS = {kind: records.KINDS[kind] for kind in (records.flat, records.episodes)}
KINDS[records.decisions] = "Decisions and outcomes"


def checked_out():
    """It stays in the cache, and so does its compiled code."""
    root = Path(__file__).parents[2]
    if not (folder := root / ".cache" / f"release-{RELEASE}").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "spdstream", "connectors"], cwd=root)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return {"cwd": folder, "env": {"PYTHONPATH": f"{folder}:{folder / 'connectors'}"}}


def release(size=records.RECORDS // 2):
    def measured():
        for make, name in KINDS.items():
            kind = make(None)
            topic = records.filled(broker, kind.records, size, keyed=make is records.decisions)
            turns = [
                [records.our_rate(topic, folder, size, kind.flags, **options) for options in ({}, checked_out())]
                for _ in range(4)
            ]
            yield records.compared(name, *np.median(turns[1:], axis=0))  # the first turn may compile

    with scratch_broker() as (broker, folder):
        table(["Records", "Now", f"Release {RELEASE}", "Ratio"], measured())
