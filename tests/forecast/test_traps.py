"""Logs that tempt a learner to give a wrong number with confidence."""

import json

import numpy as np
import pandas as pd
import pytest

from spdstream import Policy, evaluate
from testbed import traps as study
from testbed.harness import wait_for


def coupons(size, seed):
    """The old rule reads idle ≥ 21. Idle customers spend more, and a coupon only costs."""
    rng = np.random.default_rng(seed)
    idle = rng.uniform(0, 40, size).round(1)
    coupon = rng.random(size) < np.where(idle >= 21, 0.9, 0.1)
    return pd.DataFrame(
        {
            "idle": idle,
            "action": np.where(coupon, "coupon", "none"),
            "reward": (idle - 2 * coupon + rng.normal(size=size)).round(2),
        }
    )


def test_a_bin_that_hides_the_rule_is_named_and_does_not_fool_the_forecast(cli, tmp_path):
    coupons(8000, 0).to_csv(tmp_path / "log.csv", index=False)
    report = json.loads(cli("fit", "log.csv", "--bin", "idle=10,30", "--one-step", "--holdout", 0.5, "--json"))
    policy, fresh = Policy.load(tmp_path / "policy.json"), coupons(4000, 1)
    assert policy.best(15) == "coupon" and len(report["warnings"]) == 1
    assert report["warnings"][0].startswith("the bin [10, 30) of 'idle' hides the old rule")
    # It adds coupons to 54% of the middle half, saves 10% of the first quarter's, and 90% of the last's.
    truth = -2 * (0.54 / 2 - 0.1 / 4 - 0.9 / 4)
    rows = {"state": [{"idle": idle} for idle in fresh.idle], "next_state": [None] * 4000, "done": [True] * 4000}
    lift = evaluate(policy, rows | {"action": fresh.action, "reward": fresh.reward})
    assert lift.lift == pytest.approx(truth, abs=0.1) and report["lift"]["lift"] == pytest.approx(truth, abs=0.1)
    assert not report["verdict"].startswith("Use")
    assert "rows that the policy was fitted on" in (cli("evaluate", "policy.json", "log.csv"), cli.stderr)[1]


def test_a_clean_log_gets_no_warning_and_a_plain_verdict(cli, tmp_path):
    for seed in (0, 1):
        coupons(3000, seed).to_csv(tmp_path / f"{seed}.csv", index=False)
    assert (
        "Use this policy" in cli("fit", "0.csv", "--bin", "idle=21", "--one-step", "--holdout", 0.5) and not cli.stderr
    )
    assert "fresh transitions" in cli("evaluate", "policy.json", "1.csv") and not cli.stderr


@pytest.mark.parametrize("learner", ["--state", "--features"])
def test_rows_that_wait_stand_for_survivors(learner, cli, tmp_path):
    rng, rows = np.random.default_rng(0), []
    for customer in range(4000):
        for _ in range(3):
            gone = rng.random() < 0.1
            rows.append((customer, "member", rng.choice(["a", "b"]), 10, gone))
            if gone:
                break
    pd.DataFrame(rows, columns=["customer", "kind", "action", "reward", "done"]).to_csv(
        tmp_path / "log.csv", index=False
    )
    cli("fit", "log.csv", learner, "kind", "--episode", "customer")
    assert Policy.load(tmp_path / "policy.json").value({"kind": "member"}) == pytest.approx(
        10 / (1 - 0.95 * 0.9), rel=0.05
    )
    assert Policy.load(tmp_path / "policy.json").snapshot.memory is None


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_a_field_outside_the_state_makes_the_lift_unsafe_until_it_is_listed(form, cli, tmp_path):
    rows = coupons(6000, 0)
    rows = rows.assign(region=np.arange(6000) % 3, postage=(rows.action == "coupon") * 0.5, lucky=np.arange(6000) % 7)
    path = tmp_path / f"log.{form}"
    {"csv": rows.to_csv, "parquet": rows.to_parquet}.get(
        form, lambda p, index: rows.to_json(p, orient="records", lines=True)
    )(path, index=False)
    flags = ("fit", path, "--one-step", "--holdout", 0.5, "--json")
    report = json.loads(cli(*flags, "--state", "region"))
    assert report["lift"]["lift_low"] > 0 and "unsafe" in report["verdict"]  # in truth, coupons only cost
    assert report["lift"]["unsafe"].startswith("the fields 'idle', 'postage' outside the state predict the action")
    report = json.loads(cli(*flags, "--state", "region,idle", "--bin", "idle=21", "--effects", "postage"))
    assert report["warnings"] == [] and report["lift"]["unsafe"] is None


def test_an_unsafe_lift_opens_no_gate_even_after_a_restart(start):
    def rows(seed):
        return coupons(3000, seed).assign(state="any", next_state="any").to_dict("records")

    server = start("run", "--gate", "--gamma", 0)
    for seed in range(3):
        server.post(rows(seed)), server.published(3000 * (seed + 1))
    lift = wait_for(lambda: (lift := server.status()["lift"])["lift"] and lift)
    assert lift["lift_low"] > 0 and "'idle'" in lift["unsafe"] and lift["since"] <= lift["at"]
    assert server.metric("lift_unsafe") == server.metric("gate_closed") == 1
    kept = {row["version"]: row for row in server.http.get("/v1/snapshots").json()["snapshots"]}
    server.stop()
    assert kept[max(kept)]["transitions"] == 9000 and 0 <= kept[max(kept)]["change"] < 0.1
    server = start("run", "--gate", "--gamma", 0)
    assert server.status()["lift"]["unsafe"] and "a forecast" in server.status()["gate_rests_on"]
    server.stop()
    server = start("run", "--gate", "--gamma", 0, "--effects", "idle")
    for seed in range(3, 6):
        server.post(rows(seed)), server.until(lambda: server.status()["lag"] == 0)
    server.until(lambda: server.metric("gate_closed") == 0)


def test_rare_rewards_get_their_coverage():
    runs = [study.rare_rewards((1, 20, 0.003), seed) for seed in range(100)]
    answered = [covered for covered in runs if covered is not None]
    assert len(answered) >= 90 and np.mean(answered) >= 0.95


@pytest.mark.parametrize("trap", [study.forgotten_ending, study.clean_episodes, study.monthly_rows, study.epoch_steps])
def test_episodes_end_in_a_right_answer_or_a_warning(trap):
    assert trap(study.BUSINESSES["Two offers"], 0)


def test_real_spending_is_fed_back_into_the_plan():
    case = study.budget_cases()["Inventory"]
    assert abs(study.real_spending(case, 0)) < 0.03 < abs(study.real_spending(case, 0, corrected=False))
