"""What the ledger's work costs at two sizes, in DuckDB and on a Spark cluster. A part of `make speed`."""

import itertools
import tempfile
import time
from pathlib import Path

from benchmarks.report import table
from benchmarks.speed.ledger import FIELDS, WEEKS, shop
from spdstream.experiment.plan import Plan
from spdstream.service.experimenting import Experimenting
from testbed.ledgers import Ledger
from testbed.spark import SparkCluster

_LATEST = 1000  # records


def processor_seconds(work, *arguments):
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def costs(cluster, folder, units):
    """Processor seconds, in the order of the table's columns."""
    ledger, records, storing = Ledger(folder, features=FIELDS), (record for _, record in shop(units)), 0.0
    earlier = itertools.islice(records, 2 * WEEKS * units - _LATEST)
    while some := list(itertools.islice(earlier, 200_000)):
        storing += processor_seconds(ledger.add, some)
    here, there = Experimenting(Plan()), Experimenting(Plan())
    ledger.study(here)
    joining, studying = processor_seconds(ledger.add, list(records)), processor_seconds(ledger.study, here)
    in_duckdb = processor_seconds(ledger.history.rebuild)
    ledger.close()
    ledger, before = Ledger(folder, cluster.url, features=FIELDS), cluster.processor_seconds()
    in_the_service = processor_seconds(ledger.history.rebuild)
    assert ledger.study(there).units == here.result.units and abs(there.result.lift - here.result.lift) < 1e-9
    return storing, joining, studying, in_duckdb, in_the_service, cluster.processor_seconds() - before


def spark_costs(sizes=(10_000, 100_000)):
    titles = ["Records", "Storing and joining them", f"{_LATEST:,} more", "A study", "A rebuild"]
    with tempfile.TemporaryDirectory() as folder, SparkCluster(Path(folder, "spark"), optimized=True) as cluster:
        costs(cluster, Path(folder, "first"), 1000)  # this one compiles
        rows = (
            [f"{2 * WEEKS * units:,}", *(f"{cost:.2f} s" for cost in costs(cluster, Path(folder, str(units)), units))]
            for units in sizes
        )
        table([*titles, "With Spark: the service", "The cluster"], rows)
