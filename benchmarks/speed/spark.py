"""What the ledger's work costs at two sizes, in DuckDB and on a Spark cluster. A part of `make speed`."""

import itertools
import tempfile
import time
from pathlib import Path

from benchmarks.report import table
from benchmarks.speed.ledger import FIELDS, WEEKS, shop
from spdstream.experiment.plan import Plan
from spdstream.ledger.engine import Engine
from spdstream.service.experimenting import Experimenting
from testbed.ledgers import Ledger
from testbed.spark import SparkCluster


def processor_seconds(work, *arguments):
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def costs(cluster, folder, units):
    """Processor seconds: to store every record, for a study in DuckDB, and for one on Spark, here and there."""
    ledger, records, storing = Ledger(folder, features=FIELDS), (record for _, record in shop(units)), 0.0
    while some := list(itertools.islice(records, 200_000)):
        storing += processor_seconds(ledger.add, some)
    here, there = Experimenting(Plan()), Experimenting(Plan())
    in_duckdb = processor_seconds(ledger.study, here)
    ledger.engine, before = Engine(ledger.folder, cluster.url), cluster.processor_seconds()
    in_the_service = processor_seconds(ledger.study, there)
    assert there.result.units == here.result.units and abs(there.result.lift - here.result.lift) < 1e-9
    return storing, in_duckdb, in_the_service, cluster.processor_seconds() - before


def spark_costs(sizes=(10_000, 100_000)):
    with tempfile.TemporaryDirectory() as folder, SparkCluster(Path(folder, "spark"), optimized=True) as cluster:
        costs(cluster, Path(folder, "first"), sizes[0])  # this one compiles
        rows = (
            [f"{2 * WEEKS * units:,}", *(f"{cost:.1f} s" for cost in costs(cluster, Path(folder, str(units)), units))]
            for units in sizes
        )
        table(["Records", "Storing them", "A study in DuckDB", "With Spark: the service", "The cluster"], rows)
