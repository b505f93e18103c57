"""The ledger at scale: memory, bytes, a look-up and the checkpoint. A part of `make speed`."""

import time

import numpy as np

from benchmarks.report import table
from benchmarks.speed.kafka import scratch_broker
from benchmarks.speed.records import filled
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


def measured(broker, folder, units):
    size = 2 * WEEKS * units
    topic = filled(broker, shop(units), size, keyed=True)
    flags = ("--features", ",".join(FIELDS), "--salt", Rollout().salt, "--max-loss", 5, "--ledger-keep", "9000d")
    with Server("run", *topic.flags, "--state-dir", folder, *flags) as server:
        began = time.perf_counter()
        server.until(lambda: (held := server.status()["ledger"])["decisions"] + held["outcomes"] == size, 7200)
        status, minutes = server.digested(7200), (time.perf_counter() - began) / 60
        assert status["transitions"] and not status["rejected"] and status["experiment"]["guard"] == "armed", status
        seconds = []
        for unit in range(0, units, units // 20):
            began = time.perf_counter()
            assert len(server.http.get(f"/v1/units/customer-{unit}").json()["decisions"]) == WEEKS
            seconds.append(time.perf_counter() - began)
        peak = peak_megabytes(server.process)
    checkpoint = max(folder.glob("checkpoint-*.zip")).stat().st_size
    figures = (f"{peak:,.0f} MB", f"{status['ledger']['bytes'] / size:.1f}", f"{max(seconds):.2f} s")
    return [f"{size:,}", f"{units:,}", *figures, f"{checkpoint / 1e6:.1f} MB", f"{minutes:.1f} min"]


def ledger(sizes=(200_000, 2_000_000)):
    titles = ["Records", "Units", "Peak memory", "Bytes a record", "Slowest `why`", "Checkpoint", "All learned after"]
    with scratch_broker() as (broker, folder):
        table(titles, (measured(broker, folder / f"state-{units}", units) for units in sizes))
