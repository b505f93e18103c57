"""The ledger at scale: a backlog, a look-up and an export, beside the last release. A part of `make speed`."""

import time

import numpy as np

from benchmarks.report import table
from benchmarks.speed.kafka import scratch_broker
from benchmarks.speed.records import filled
from benchmarks.speed.release import RELEASE, checked_out
from spdstream import Limits
from spdstream.deciding.decider import Decider
from spdstream.deciding.records import outcome_record
from spdstream.deciding.stamps import new_id
from spdstream.policy.snapshot import Rollout
from testbed.harness import Server, peak_megabytes
from testbed.ledgers import DAY, T0

WEEKS = 5
FIELDS = ("idle_days", "plan", "basket", "region", "visits")
OFFERS, PLANS, REGIONS = ("nothing", "mail", "coupon"), ("basic", "plus", "pro"), [f"region-{k}" for k in range(20)]


def shop(units):
    """Each unit comes once a week and pays, as `decide` and `outcome` write it."""
    decider, limits, rng = Decider(None, Rollout()), Limits(), np.random.default_rng(0)
    for week in range(WEEKS):
        times = T0 + 7 * DAY * (week + np.sort(rng.random(units)))
        drawn = (
            rng.permutation(units),
            times.round(3),
            rng.integers(60, size=units),
            rng.lognormal(3, 1, units).round(2),
        )
        for unit, now, idle, basket in zip(*(column.tolist() for column in drawn), strict=True):
            state = dict(zip(FIELDS, (idle, PLANS[unit % 3], basket, REGIONS[unit % 20], week), strict=True))
            name = f"customer-{unit}"
            yield unit, decider.decide(state, name, "nothing", OFFERS, now, None, None)[1]
            yield unit, outcome_record(name, round(0.3 * basket + idle % 7, 2), False, now + 90, new_id(), None, limits)


def measured(topic, folder, units, name, **options):
    size = 2 * WEEKS * units
    flags = ("--features", ",".join(FIELDS), "--salt", Rollout().salt, "--max-loss", 5, "--ledger-keep", "9000d")
    with Server("run", *topic.flags, "--state-dir", folder, *flags, **options) as server:
        began = time.perf_counter()
        server.until(
            lambda: time.sleep(1) or (held := server.status()["ledger"])["decisions"] + held["outcomes"] == size, 7200
        )
        status, minutes = server.digested(7200), (time.perf_counter() - began) / 60
        assert status["transitions"] and not status["rejected"] and status["experiment"]["guard"] == "armed", status
        peak, seconds = peak_megabytes(server.process), []
        for unit in range(0, units, units // 20):
            began = time.perf_counter()
            assert len(server.http.get(f"/v1/units/customer-{unit}").json()["decisions"]) == WEEKS
            seconds.append(time.perf_counter() - began)
        exported = "not run" if options else exporting(server)
    stored = (status["ledger"]["bytes"], status["ledger"].get("table_bytes", 0))
    figures = (f"{minutes:.1f} min", f"{peak:,.0f} MB", " + ".join(f"{part / size:.0f}" for part in stored if part))
    return [f"{size:,}", name, *figures, f"{max(seconds):.2f} s", exported]


def exporting(server):
    began = time.perf_counter()
    with server.http.stream("GET", "/v1/export", timeout=7200) as answer:
        assert sum(map(len, answer.raise_for_status().iter_bytes()))
    return f"{time.perf_counter() - began:.0f} s, {peak_megabytes(server.process):,.0f} MB"


def ledger(sizes=(200_000, 2_000_000)):
    def rows():
        for units in sizes:
            topic = filled(broker, shop(units), 2 * WEEKS * units, keyed=True)
            yield measured(topic, folder / f"state-{units}", units, "Now")
            yield measured(topic, folder / f"released-{units}", units, f"Release {RELEASE}", **checked_out())

    titles = [
        "Records",
        "",
        "All learned after",
        "Peak memory",
        "Bytes a record",
        "Slowest `why`",
        "An export, and the peak by then",
    ]
    with scratch_broker() as (broker, folder):
        table(titles, rows())
