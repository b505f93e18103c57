"""A real standalone Spark cluster gives what DuckDB gives."""

import json
import re
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np
import pandas as pd
import pytest

from spdstream import Policy
from spdstream.data.batch import join_batches
from spdstream.experiment.plan import Plan
from spdstream.ledger.manifest import Void
from spdstream.policy.snapshot import Rollout
from spdstream.runtime import spark as sessions
from spdstream_connectors.files.opening import parts_of
from spdstream_connectors.files.spark_sample import draw_sample
from spdstream_connectors.mapping.fields import Fields
from testbed.harness import largest_difference, wait_for
from testbed.ledgers import DAY, T0, Ledger, history
from testbed.spark import SparkCluster
from tests.ledger.by_hand import ZONE, awkward_history

HALF = Rollout(0.5, 0, "salt", phase=1)


@pytest.fixture(scope="module")
def running(java, tmp_path_factory):
    with SparkCluster(tmp_path_factory.mktemp("spark")) as started:
        yield started


@pytest.fixture
def cluster(running):
    running.mend()
    return running


def leaves(found):
    if isinstance(found, dict):
        return [leaf for key in sorted(found) for leaf in (key, *leaves(found[key]))]
    return [leaf for part in found for leaf in leaves(part)] if isinstance(found, list | tuple) else [found]


def assert_alike(found, expected):
    assert leaves(found) == [pytest.approx(x, rel=1e-9) if isinstance(x, float) else x for x in leaves(expected)]


def studied(ledger):
    """What is read from the tables once they have been rebuilt."""
    ledger.history.rebuild()
    batch = join_batches(ledger.transitions(look_ahead=5.0 * DAY, expiry=9.0 * DAY, ripe_age=DAY))
    rows = [batch.fields.cells.tolist(), batch.action.tolist(), batch.reward.tolist(), batch.done.tolist()]
    result = ledger.experiment(HALF, buckets=2, plan=Plan(HALF, 5, guards={"calls": 0.5}, segments=("x", "odd name.y")))
    assert result.lift is not None and result.metrics["calls"].rate is not None and len(result.segments) > 5
    return [rows, batch.serial.tolist(), msgspec.to_builtins(result), ledger.export(), ledger.watermark(["t"])]


def test_a_rebuild_is_the_same_although_a_worker_is_killed_during_it(cluster, tmp_path):
    rng = np.random.default_rng(0)
    records = awkward_history(rng, HALF, units=300)
    for place, record in enumerate(records):
        if "state" in record:
            record["state"] = record["state"] | {"odd name": {"y": ["é", 1.5, True][place % 3]}}
        else:
            record["metrics"] = {"calls": int(rng.integers(3))}
    first, later = records[::2], records[1::2]
    voids = (Void(T0 + 3 * DAY, T0 + 3.5 * DAY), Void(T0 + 8 * DAY, T0 + 8.2 * DAY, "outcomes"))
    here, there = (
        Ledger(tmp_path / name, url, ZONE, features=("x",), action_costs={"coupon": 2.0}).add(first).add(later[:200])
        for name, url in (("here", None), ("a [b] *", cluster.url))
    )
    for ledger in (here, there):
        ledger.folder.amend(lambda manifest: msgspec.structs.replace(manifest, voids=voids))

    with ThreadPoolExecutor(1) as thread:
        cluster.freeze("worker 1")
        found = thread.submit(studied, there)
        stuck = deque(maxlen=100)  # five seconds in which a task runs and none ends

        def is_stuck():
            stuck.append([(executor["activeTasks"], executor["completedTasks"]) for executor in cluster.executors()])
            return stuck.count(stuck[-1]) == stuck.maxlen and any(active for active, _ in stuck[-1])

        wait_for(lambda: found.done() or is_stuck(), 120)
        assert not found.done(), found.result()
        cluster.kill("worker 1")
        assert_alike(found.result(), studied(here))
    assert re.search(
        "Lost task|Resubmitting|failed because while it was being computed", cluster.log("server")
    )  # some of the query's work was done again
    assert there.add(later).export() == here.add(later).export()  # new records join those that Spark joined


def shop_log(folder, units):
    """In Hive's folders, with outcomes apart, whose ids are floats. A coupon pays in the north."""
    rng, unit = np.random.default_rng(0), 10**7 + np.tile(np.arange(units), 3)
    at = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.repeat([0, 7, 14], units), "D")
    rows = pd.DataFrame({"customer": unit, "at": at.as_unit("ns"), "region": np.where(unit % 2, "north", "south")})
    rows["action"] = pd.Categorical(rng.choice(["none", "coupon"], len(rows)))
    reward = rng.normal(10, 1, len(rows)) + (rows["action"] == "coupon") * np.where(unit % 2, 3, -3)
    rows.to_parquet(folder / "log", partition_cols=["region"])
    (folder / "paid").mkdir()
    paid = pd.DataFrame({"customer": unit * 1.0, "at": at + pd.Timedelta("1h"), "reward": reward})
    paid.to_parquet(folder / "paid/orders.parquet")


def test_fit_and_evaluate_say_the_same_with_a_cluster(cluster, cli, tmp_path):
    shop_log(tmp_path, 1000)
    flags = ("--state", "region", "--episode", "customer", "--time", "at", "--outcomes", "paid", "--gamma", 0.5)
    cli("fit", "log", *flags, "-o", "here.json")
    cli("fit", "log", *flags, "-o", "there.json", "--spark", cluster.url)
    here, there = (Policy.load(tmp_path / name) for name in ("here.json", "there.json"))
    assert there.best("north") == "coupon" and there.transitions == here.transitions
    assert largest_difference(here, there) < 1e-9
    evaluate = ("evaluate", "here.json", "log", "--outcomes", "paid", "--json")
    assert json.loads(cli(*evaluate, "--spark", cluster.url)) == json.loads(cli(*evaluate))
    assert "is not a Parquet file" in cli("fit", "here.json", "--spark", cluster.url, fails=True)


def test_only_whole_units_and_their_own_outcomes_come_back(cluster, tmp_path):
    shop_log(tmp_path, 20_000)
    files, fields = (
        [parts_of(str(tmp_path / name)) for name in ("log", "paid")],
        Fields(state=("region",), episode="customer", time="at", outcomes_follow=True),
    )
    with sessions.session(cluster.url) as session:
        drawn = draw_sample(session, *files, fields, 9000, tmp_path / "sample")
        by_row = draw_sample(
            session, files[0], [], Fields(state=("region",), reward="customer", one_step=True), 9000, tmp_path / "rows"
        )
    log, paid = (pd.concat(map(pd.read_parquet, part)) for part in (drawn.logs, drawn.outcomes))
    assert drawn.of_rows == 60_000 and 8500 < drawn.rows == len(log) < 9500 and 8700 < by_row.rows < 9300
    assert set(log["customer"].value_counts()) == {3} and sorted(log["customer"]) == sorted(paid["customer"])


def test_a_cluster_without_workers_is_given_up_on(cluster, monkeypatch):
    monkeypatch.setattr(sessions, "STALL_SECONDS", 8)
    cluster.kill("worker 0"), cluster.kill("worker 1")
    with sessions.session(cluster.url) as session, pytest.raises(sessions.SparkFailed, match="has run no task"):
        session.call(session.spark.range(10).repartition(2).count)


def test_a_rebuild_waits_for_the_cluster_and_the_service_keeps_its_records_meanwhile(cluster, start, tmp_path):
    flags = ("--state", "x", "--gamma", 0.5, "--salt", "salt", "--rollout", 0.5, "--explorers", 0, "--max-loss", 50)
    records, server = history(np.random.default_rng(1), HALF, units=300), start("run", *flags, "--state-dir", "here")
    server.http.post("/v1/records", json=records).raise_for_status()
    here, policy = server.digested(), server.policy()
    server.stop()

    cluster.kill("server")
    (tmp_path / "here/ledger/tables.duckdb").unlink()
    server = start("run", *flags, "--state-dir", "here", "--spark", cluster.url + "/;user_id=secret")
    trouble = server.until(lambda: "guard" in (found := server.status()["trouble"]) and found)
    assert "no guard can act: Spark at sc://" in trouble["ledger"] and "cannot be reached" in trouble["guard"]
    assert server.metric("experiment_guard_armed", arm="learned") == 0 and "secret" not in server.log
    asked = {"unit": "new", "state": {"x": 3}, "default": "nothing", "time": T0 - DAY}
    assert server.http.post("/v1/decide", json=asked).json()["action"] == "nothing"

    cluster.mend()
    assert server.digested(300)["ledger"]["decisions"] == here["ledger"]["decisions"] + 1
    server.http.delete("/v1/units/new").raise_for_status()
    there = server.digested(300)
    assert not there["trouble"] and there["transitions"] == here["transitions"] > 0
    assert largest_difference(server.policy(), policy) < 1e-9
    figures = ("units", "lift", "lift_low", "rate", "guard")
    assert_alike(*([status["experiment"][name] for name in figures] for status in (there, here)))
