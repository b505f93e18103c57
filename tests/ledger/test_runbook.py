"""The runbook's recipes for the ledger, each with the runbook's own commands, on the real service."""

import csv
import json
import re
from pathlib import Path

import duckdb
import pyarrow.parquet as parquet

from testbed.harness import Topic
from testbed.ledgers import DAY, T0, decision, outcome
from testbed.shop import Shop
from tests.ledger.traces import files_holding

DOCS = Path(__file__).parents[2] / "docs"
SHARES = ("--gamma", 0.5, "--explorers", 0.4, "--rollout", 0.3)
SEVENTH = "customer-7@example.com"


def test_rewards_in_cents_are_mended_by_a_void_or_by_corrections(shop, recipe):
    shop = shop(*SHARES)
    shop.trade(5)
    shop.scale = -100
    shop.trade(2, every=7)
    shop.scale, wrong = 1, shop.orders[-600:]
    spoilt = shop.trade(3, every=10)
    assert shop.right_share() < 0.6 and spoilt["total_reward"] < 0

    recipe("Rewards were wrong for a while", shop.server, slice(1))
    status = shop.server.until(lambda: (found := shop.settled())["total_reward"] > 0 and found)
    assert shop.right_share() == 1 and status["transitions"] == spoilt["transitions"] - 600
    # The right policy earns 14 a week. It was served on some of the days that count, and the spoilt one on others.
    assert spoilt["experiment"]["rate_high"] - spoilt["experiment"]["rate_low"] > 100
    assert -7 < status["experiment"]["rate_low"] < status["experiment"]["rate_high"] < 14

    recipe("Rewards were wrong for a while", shop.server, slice(1, 2))
    shop.server.record(
        [outcome(unit, shop.now, -1.01 * reward, decision_id=name) for unit, name, _, _, reward in wrong]
    )
    shop.server.until(lambda: shop.settled()["total_reward"] > 0 and shop.right_share() == 1)
    shop.trade(6, every=16)
    status = shop.server.until(lambda: (found := shop.settled())["total_reward"] > 0 and found)
    assert shop.right_share() == 1 and not status["ledger"]["voids"] and status["experiment"]["lift_low"] > 0


def test_a_new_cost_a_new_field_and_a_half_life_relearn_in_place(start, cli):
    shop = Shop(start, "--features", "basket", "--action-cost", "coupon=2", *SHARES, customers=500)
    shop.extra = {"device": "phone"}
    before = shop.trade(4, every=4)
    cli("rollout", 0, "--url", shop.server.url)
    assert shop.right_share() > 0.85

    shop.restart("--features", "basket,device", "--action-cost", "coupon=9", "--half-life", 5000, *SHARES)
    assert shop.server.policy().transitions == before["transitions"] and "relearns" in shop.server.log
    shop.server.until(lambda: shop.server.policy().snapshot.learner.get("half_life"))
    after, policy = shop.settled(), shop.server.policy()
    assert policy.best({"basket": 45, "device": "phone"}) == "nothing" and policy.transitions == before["transitions"]
    assert policy.snapshot.learner["features"] == ["basket", "device"] and after["rollout"]["learned"] == 0
    assert (
        after["experiment"]["lift"] == before["experiment"]["lift"] and after["total_reward"] == before["total_reward"]
    )


def test_a_renamed_field_is_trouble(start):
    server = start("run", "--features", "basket,plan", "--sample-size", 100)
    states = [{"basket" if k < 600 else "basket_value": k % 50, "plan": "plus"} for k in range(900)]
    trouble = server.record([decision(k, T0 + k, state) for k, state in enumerate(states)])["trouble"]
    assert "'basket' has vanished" in trouble["fields"] and "'basket_value'" in trouble["fields"]
    assert server.metric("trouble", part="fields") == 1


def test_an_old_policy_can_be_pinned_and_a_unit_explained_exported_and_erased(shop, recipe, cli, tmp_path):
    shop = shop(*SHARES, "--keep-snapshots", 1, "--action-cost", "coupon=0.5")
    shop.trade(6)
    server = shop.server
    server.http.post("/v1/records", json=[{"spdstream": "outcome", "unit": SEVENTH, "time": "never"}])
    status = server.until(lambda: (found := server.digested())["rejected"] and found)

    listing, pinned = recipe("A policy from long ago is wanted back", server, slice(2))
    assert "served" in listing and "Version 2 is pinned" in pinned
    assert server.policy().transitions < status["transitions"] / 2

    story = json.loads(cli("why", SEVENTH, "--json", "--url", server.url))
    own = [order for order in shop.orders if order[0] == SEVENTH]
    assert [(one["decision_id"], one["action"]) for one in story["decisions"]] == [order[1:3] for order in own]
    assert [one["reward"] for one in story["outcomes"]] == [order[4] for order in own]
    explored = next(unit for unit, _, action, *_ in shop.orders[-300:] if action == "coupon")
    latest = server.http.get(f"/v1/units/{explored}").json()["decisions"][-1]
    assert {"learned": "basket", "explorer": "an explorer"}[latest["arm"]] in latest["reason"]
    assert "6 decisions and 6 outcomes" in recipe("Somebody asks why", server)[0]
    assert server.http.get(f"/v1/units/{SEVENTH}", headers={"Origin": "http://elsewhere"}).status_code == 403

    recipe("The warehouse wants the decisions", server)
    books = sum(reward - 0.5 * (action == "coupon") for _, _, action, _, reward in shop.orders)
    exported, fifth_day = (
        parquet.read_table(tmp_path / "decisions.parquet"),
        csv.DictReader((tmp_path / "day.csv").open()),
    )
    assert (len(exported), sum(exported["reward"].to_pylist()), len(list(fifth_day))) == (1800, books, 300)
    query = re.search(r"```sql\n(.*?)```", (DOCS / "ledger.md").read_text(), re.S)[1]
    totals = duckdb.sql(query.replace("spdstream-state", str(tmp_path / "spdstream-state"))).fetchall()[0]
    assert (
        totals == tuple(status["ledger"][name] for name in ("decisions", "outcomes", "reward")) == (1800, 1800, books)
    )

    assert files_holding(SEVENTH, tmp_path / "spdstream-state")
    recipe("A customer asks to be forgotten", server)
    assert not files_holding(SEVENTH, tmp_path / "spdstream-state")
    assert server.digested()["transitions"] == status["transitions"] - 5
    assert "does not hold" in cli("why", SEVENTH, "--url", server.url, fails=True)


def test_a_replay_neither_doubles_a_record_nor_brings_an_erased_unit_back(broker, start, cli, tmp_path):
    topic, orders = Topic(broker, partitions=2), Topic(broker)
    # The orders are on their topic first, have no ids, and some are of customers who were never decided for.
    paid = [{"who": f"c{k % 55}", "at": T0 + k // 55 * DAY + 9, "total": 3} for k in range(55 * 4)]
    orders.write([json.dumps(order).encode() for order in paid])
    topic.write([json.dumps(decision(f"c{k % 50}", T0 + k // 50 * DAY)).encode() for k in range(200)])
    flags = ("run", *topic.flags, "--ledger", "ledger", "--outcome-topic", orders.name, "--outcome-wait", 0)
    flags += ("--outcome-unit", "who", "--outcome-time", "at", "--outcome-reward", "total * 2")
    server = start(*flags)
    status = server.until(lambda: (found := server.digested())["transitions"] and found)
    assert (status["transitions"], status["total_reward"]) == (150, 900) and "9% of the money" in status["trouble"][
        "money"
    ]
    cli("erase", "c7", "--url", server.url), server.stop()

    server = start(*flags, "--state-dir", "new")
    server.until(lambda: sum(part["lag"] == 0 for part in server.status()["partitions"]) == 4)
    status = server.until(lambda: (found := server.digested())["transitions"] and found)
    assert (status["transitions"], status["ledger"]["decisions"], status["ledger"]["outcomes"]) == (147, 196, 216)
    assert server.http.get("/v1/units/c7").status_code == 404 and "repeated" not in status["skipped"]


def test_records_dated_far_ahead_and_a_retry_with_another_action_do_no_harm(start, recipe):
    def days(first, last):
        return [decision(unit, T0 + day * DAY, decision_id=day) for day in range(first, last) for unit in range(100)]

    server = start("run", "--outcome-wait", 0)
    status = server.record([*days(0, 5), *[outcome(7, 4_102_444_800, 1)] * 2])
    assert status["transitions"] == 400 and "2 records are dated after their own arrival" in status["warnings"][0]
    status = server.record([*days(5, 10), decision(7, T0 + 6 * DAY, action="b", decision_id=6)])
    assert (status["transitions"], status["skipped"]) == (899, {"conflict": 2})
    assert "(conflict)" in recipe("A retry got another action", server)[0]
    recipe("Records are dated far ahead", server)
    server.until(lambda: not server.digested()["warnings"])
