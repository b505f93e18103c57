"""Customers who leave, logs that hide a cost, and continuous systems. These are parts of `make quality`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.report import table
from spdstream import Policy
from testbed.systems import continuous, customers, worlds, zipkin
from testbed.systems import visits as shop
from testbed.systems.raw_logs import gap_left, learned

SEEDS = range(5)


def gaps(world, size, seeds):
    return [gap_left(world, learned(world, world.log(size, seed)).policy()) for seed in seeds]


def summary(runs):
    return [f"{np.mean(runs):.2f}", f"{max(runs):.2f}"]


def churn():
    """At 30,000 rows. The part `features` has retention at other sizes."""
    systems = (make() for make in (worlds.retention, *customers.churning()))
    rows = ([world.name.capitalize(), *summary(gaps(world, 30_000, SEEDS))] for world in systems)
    table(["System", "Gap left", "Worst run"], rows)


def neglect():
    """Logs that hide what happens beyond their range."""
    systems = worlds.neglect(), worlds.drifting_stock()
    rows = ([world.name.capitalize(), *summary(gaps(world, 10_000, range(20)))] for world in systems)
    table(["System", "Gap left", "Worst run"], rows)


def played():
    """Systems whose states are real numbers."""
    systems = (make() for make in continuous.played())
    rows = ([world.name.capitalize(), *summary(gaps(world, 20_000, SEEDS))] for world in systems)
    table(["System", "Gap left", "Worst run"], rows)


def lost_sales():
    """Zipkin's test case, from two years of 40 stores."""
    world = zipkin.Zipkin()
    best, logged = world.ends
    costs = [gap * (best - logged) - best for gap in gaps(world, 2 * 365 * world.stores, SEEDS)]
    table(["The least cost", "The log's", "Ours", "Worst run"], [[-best, f"{-logged:.2f}", *summary(costs)]])


def fitted_visits(world, seed):
    """Through the command line, from a file of visits with no endings in it."""
    log = pd.DataFrame(world.log(9000, 365, seed))
    log["day"] = pd.Timestamp("2025-01-01") + pd.to_timedelta((log["day"] * 86_400).round(), unit="s")
    with tempfile.TemporaryDirectory() as folder:
        file, out = Path(folder, "visits.csv"), Path(folder, "policy.json")
        log.to_csv(file, index=False)
        flags = ["--features", ",".join(shop.FIELDS), "--episode", "customer", "--time", "day", "--look-ahead", "180d"]
        subprocess.run(
            [sys.executable, "-m", "spdstream", "fit", file, *flags, "--output", out], stdout=sys.stderr, check=True
        )
        return Policy.load(out)


def visits():
    world, rows = shop.Visits(), []
    for seed in SEEDS:
        policy = fitted_visits(world, seed)
        shares, claimed = world.table(policy), world.start @ list(map(policy.value, world.records()))
        rows.append(
            [seed, *(f"{x:.2f}" for x in (world.gap_left(shares), world.start @ world.values(shares), claimed))]
        )
    table(["Seed", "Gap left", "True value", "Claimed value"], rows)


PARTS = [churn, neglect, played, lost_sales, visits]
