"""The experiment on the real service, from the command line."""

import json
import shutil

import numpy as np
import pytest

from spdstream import Policy, PolicyClient
from spdstream.deciding.arms import arm_at, point_of
from spdstream.policy.snapshot import Rollout
from testbed.harness import Topic
from testbed.ledgers import DAY, T0, Ledger, decision, outcome
from testbed.shop import Shop
from tests.samples import garnet_rows

HALF = Rollout(0.5, 0, "salt", phase=1)
TABLE = ("--state", "basket", "--bin", "basket=25")


def days(server, first, last, loss, units=400, **more):
    rng = np.random.default_rng(first)
    with PolicyClient(server.url, refresh_every=1000) as client:
        for day in range(first, last):
            for unit in range(units):
                arm = client.decide({"plan": unit % 2}, unit, "a", ["a", "b"], time=T0 + day * DAY).arm
                metrics = {"unsubscribed": float(arm == "learned" and unit % 5 == 0)}
                client.outcome(
                    unit, rng.normal(20, 5) - loss * (arm == "learned"), time=T0 + day * DAY + 60, metrics=metrics
                )
    return server.digested()


def exposed(unit, time, rollout=HALF, salt=None, **more):
    arm = arm_at(point_of(salt or rollout.salt, str(unit)), rollout)
    return decision(unit, time, arm=arm, shares=[rollout.learned, rollout.explorers], phase=rollout.phase) | more


def test_a_start_at_zero_is_guarded_and_its_halt_outlasts_other_flags(start, cli):
    flags = ("run", "--state", "plan", "--max-loss", 5)
    server = start(*flags, "--rollout", 0)
    first = days(server, 0, 1, 10)["rollout"]
    cli("rollout", 0.5, "--url", server.url)
    status = days(server, 1, 4, 10)
    result = status["experiment"]
    assert (
        result["phase"] == 2
        and 160 < result["units"]["learned"] < 240
        and result["lift_low"] < -30 < result["lift_high"]
    )
    assert "a loss of at least" in status["rollout"]["halted"] and server.policy().snapshot.rollout.learned == 0
    assert server.metric("rollout_halted") == 1 and status["rollout"]["salt"] == first["salt"] != "spdstream"
    server.stop()

    server = start(*flags, "--rollout", 0.5, "--explorers", 0)
    assert server.digested()["rollout"]["halted"] and "The rollout is off: a loss" in cli(
        "rollout", "--url", server.url
    )
    cli("rollout", 1, "--url", server.url)
    assert "no unit is in the control" in server.status()["trouble"]["guard"]
    assert server.metric("experiment_guard_armed", arm="learned") == 0
    cli("rollout", 0.5, "--url", server.url)
    status = days(server, 4, 7, 0)
    assert status["rollout"]["salt"] != first["salt"] and not status["rollout"]["halted"] and not status["trouble"]
    assert (
        status["experiment"]["guard"] == "armed"
        and status["experiment"]["lift_low"] < 0 < status["experiment"]["lift_high"]
    )


def test_two_services_deal_apart_and_a_guard_on_a_metric_halts(start, cli):
    flags = ("run", "--state", "plan", "--rollout", 0.5, "--explorers", 0, "--segments", "plan")
    one, other = (
        start(*flags, "--guard", "unsubscribed=+0.01"),
        start(*flags, "--state-dir", "other", "--guard", "typo=-1"),
    )
    assert one.status()["rollout"]["salt"] != other.status()["rollout"]["salt"]
    assert "a rise in unsubscribed" in days(one, 0, 2, 0, units=1000)["rollout"]["halted"]
    assert "no outcome has the metric typo" in days(other, 0, 2, 0)["trouble"]["guard"]
    assert one.metric("experiment_metric_rate_low", metric="unsubscribed") > 0
    assert one.metric("experiment_segment_rate", field="plan", value="1") is not None
    assert "METRIC=+X" in cli("run", "--guard", "unsubscribed=0.01", fails=True)


def test_the_off_switch_and_the_salt_outlive_a_lost_state_folder(broker, start, cli, tmp_path):
    flags = ("run", *Topic(broker).flags, "--rollout", 0.5)
    server = start(*flags)
    server.until(lambda: server.status()["policy_version"])
    cli("rollout", 0, "--url", server.url)
    salt = server.status()["rollout"]["salt"]
    server.until(lambda: not server.status()["trouble"]), server.stop()
    shutil.rmtree(tmp_path / "spdstream-state")
    server = start(*flags)
    status = server.until(
        lambda: (found := server.status())["policy_version"] and found["rollout"]["salt"] == salt and found
    )
    assert (status["rollout"]["learned"], server.policy().snapshot.rollout.explorers) == (0, 0)


def test_a_changed_setting_voids_a_proof(start):
    rows, server = garnet_rows(6000), start("run", "--gate")
    server.post(rows[:4000]), server.published(4000), server.post(rows[4000:])
    server.until(lambda: server.policy().snapshot.gate == "proven")
    for gamma, gate in ((0.95, "proven"), (0.5, "logged")):
        server.stop()
        server = start("run", "--gate", "--gamma", gamma)
        server.until(lambda: server.status()["solve_seconds"] and server.status()["checkpoint"]["timestamp"])  # noqa: B023
        server.until(lambda: server.policy().snapshot.gate == gate, 10)  # noqa: B023


def test_an_ended_experiment_proves_no_later_policy(start, cli):
    shop = Shop(start, *TABLE, "--gamma", 0.5, "--gate", "--rollout", 0.3, "--explorers", 0.3)
    shop.trade(8)
    shop.server.until(lambda: shop.server.policy().snapshot.gate == "proven")
    cli("rollout", 1, "--url", shop.server.url)
    proven = shop.server.policy().transitions
    with PolicyClient(shop.server.url) as client:
        for unit in range(300):
            client.decide({"basket": 1}, unit, "nothing", time=shop.now + 9 * DAY * (unit % 2))
    shop.server.until(
        lambda: (found := shop.server.status())["transitions"] > proven and not found["unpublished_seconds"]
    )
    assert shop.server.policy().transitions == proven and shop.server.status()["experiment"]["ended_at"]


def test_with_approve_a_policy_waits_while_explorers_go_on(start, cli, tmp_path):
    shop = Shop(start, *TABLE, "--gamma", 0.5, "--approve", "--explorers", 0.4)
    server = shop.server
    shop.trade(3, every=3)
    version = server.until(lambda: server.status()["candidate"])["version"]
    assert not server.policy().states and any(action == "coupon" for _, _, action, *_ in shop.orders)
    assert Policy.load(tmp_path / "spdstream-state/candidate.json").version == version
    assert f"spdstream approve {version}" in cli("snapshots", "--url", server.url)
    cli("approve", version, "--url", server.url)
    assert shop.right_share() == 1 and server.status()["candidate"] is None

    shop.gain = -30
    shop.trade(3, every=6)
    assert "coupon" in " ".join(server.until(lambda: server.status()["candidate"])["lines"]) and shop.right_share() == 1


def test_the_explorers_lift_is_measured_too(tmp_path):
    rollout = Rollout(0.3, 0.3, "salt", phase=1)
    decisions = [exposed(unit, T0, rollout) for unit in range(300)]
    effects = {"control": 0, "learned": 3, "explorer": -2}
    result = (
        Ledger(tmp_path)
        .add(decisions + [outcome(d["unit"], T0, 9 + d["unit"] % 2 + effects[d["arm"]]) for d in decisions])
        .experiment(rollout)
    )
    assert (result.lift, result.explorers_lift) == pytest.approx((3, -2), abs=0.2) and result.explorers_lift_high < -1.5


@pytest.mark.parametrize("named", [True, False])
def test_orders_dated_by_day_only_count_for_their_decisions(tmp_path, named):
    records = []
    for unit in range(300):
        one = exposed(unit, T0 + 30_000 + unit, decision_id="d")
        treated = one["arm"] == "learned"
        order = outcome(unit, "2025-01-01", 20 + 5 * treated, **{"decision_id": "d"} if named else {})
        records += [one | {"action": "coupon" if treated else "a"}, order]
    assert Ledger(tmp_path, action_costs={"coupon": 2}).add(records).experiment(HALF).lift == pytest.approx(3)


def test_equal_money_that_comes_later_and_names_its_decision_halts_nothing(start):
    server, records = start("run", "--rollout", 0.5, "--explorers", 0, "--salt", "salt", "--max-loss", 5), []
    for day in range(-20, 20):  # before the experiment, the old rule let a few pay later
        for unit in range(200 if day >= 0 else 4):
            one = (
                exposed(unit, T0 + day * DAY, decision_id=day)
                if day >= 0
                else decision(unit, T0 + day * DAY, decision_id=day)
            )
            later = one.get("arm") != "control"
            records += [one | {"action": "later" if later else "now"}]
            records += [outcome(unit, one["time"] + 14 * DAY * later, 10 + (unit + day) % 3, decision_id=day)]
    for since, until in ((-20, 5), (5, 20)):
        server.http.post("/v1/records", json=[r for r in records if since <= (r["time"] - T0) / DAY < until])
        status = server.digested()
        assert not status["rollout"]["halted"] and ("money comes 2 weeks" in status["trouble"].get("guard", "")) == (
            until == 5
        )
    assert (
        status["experiment"]["rate_low"] < 0 < status["experiment"]["rate_high"]
        and status["experiment"]["lift_high"] < -100
    )


def test_a_stale_client_and_another_salt_are_counted_and_prove_nothing(tmp_path):
    def result(name, second):
        first = [exposed(unit, T0, policy_version=2) for unit in range(400)]
        paid = [outcome(d["unit"], T0 + 1, 9 + d["unit"] % 3 + 5 * (d["arm"] == "learned")) for d in first]
        later = [second(unit) if unit % 4 == 0 else exposed(unit, T0 + DAY, policy_version=2) for unit in range(400)]
        return Ledger(tmp_path / name).add(first + paid + later).experiment(HALF, look_ahead=0.0)

    stale = result("stale", lambda unit: exposed(unit, T0 + DAY, Rollout(0.1, 0, "salt", phase=1), policy_version=1))
    salted = result("salt", lambda unit: exposed(unit, T0 + DAY, salt="other", policy_version=2))
    phased = result("phase", lambda unit: exposed(unit, T0 + DAY, phase=7))
    assert result("sound", lambda unit: exposed(unit, T0 + DAY, policy_version=2)).verdict != "unsound"
    assert stale.verdict == salted.verdict == phased.verdict == "unsound" and "another salt" in salted.why
    assert 25 < stale.contamination.two_arms < 55 and stale.contamination.other_salt == 0
    assert phased.contamination.old_phase == 100


def test_a_released_clients_records_count_in_the_phase_of_their_version(tmp_path):
    second = Rollout(0.5, 0, "salt", phase=2, phase_version=5)
    records = [exposed(unit, T0, phase=0, policy_version=4 + unit % 2) for unit in range(100)]
    assert sum(Ledger(tmp_path).add(records).experiment(second).units.values()) == 50


def test_one_wild_reward_is_named_with_the_command_that_mends_it(tmp_path):
    records = [r for unit in range(300) for r in (exposed(unit, T0), outcome(unit, T0 + 1, unit % 7))]
    result = Ledger(tmp_path).add([*records, outcome(7, T0 + 5, 1e9, id="typo")]).experiment(HALF)
    assert abs(result.lift) < 1 < abs(result.raw_lift) and "the outcome 'typo' of 1e+09" in result.outlier
    assert "spdstream void --since 2025-01-01T00:00:05Z --until 2025-01-01T00:00:06Z" in result.outlier


def test_a_shops_first_year(start, cli):
    """Customers come weekly. It begins with no log, and ends halted, with totals that agree with its own books."""
    flags = ("--look-ahead", "60d", "--action-cost", "coupon=0.5")
    flags += ("--rollout", "auto", "--explorers", 0.2, "--max-loss", 5)
    shop = Shop(start, "--features", "basket", "--sample-size", 2000, *flags, customers=400, beat=7)
    status = shop.trade(18, every=2)
    assert status["experiment"]["verdict"] == "gain" and status["rollout"]["learned"] >= 0.25
    assert shop.right_share() > 0.9

    bug_began, shop.scale = shop.now, 100
    shop.trade(2, every=2)
    shop.scale = 1
    cli("void", "--since", bug_began, "--until", shop.now, "--only", "outcomes", "--url", shop.server.url)
    shop.server.until(lambda: shop.settled()["total_reward"] < 15 * len(shop.orders) and shop.right_share() > 0.9)
    result = shop.trade(8, every=4)["experiment"]
    # The best policy earns 1.75 a week, and one that is right for nine baskets in ten at least 1.4.
    assert 0.7 < result["rate_low"] < 1.75 and 1.4 < result["rate_high"] < 3 and shop.right_share() > 0.9

    shop.extra = {"plan": "plus"}
    shop.restart("--features", "basket,plan", "--sample-size", 2000, *flags)
    status = shop.trade(12, every=4)
    assert status["rollout"]["learned"] == 0.7 and status["experiment"]["phase"] == 1 and not status["trouble"]

    shop.gain = -8
    shop.trade(4)
    status = shop.trade(8, every=52)
    assert "a loss of at least" in status["rollout"]["halted"]
    assert {action for _, _, action, *_ in shop.orders[-3200:]} == {"nothing"}
    books = sum(reward - 0.5 * (action == "coupon") for _, _, action, _, reward in shop.orders)
    assert [status["ledger"][name] for name in ("decisions", "outcomes", "reward")] == [52 * 400, 52 * 400, books]
    assert json.loads(cli("rollout", "--json", "--url", shop.server.url))["rollout"]["learned"] == 0
