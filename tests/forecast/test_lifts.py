"""The lift over the usual action, the unseen share and discounts by time, against answers worked out by hand."""

import json

import numpy as np
import pandas as pd
import pytest

from spdstream import SPD, FeatureSPD, evaluate
from testbed import confounded

DAY = 86_400


def journeys(size, seed):
    """A gift at the first of three visits earns 2 more, and the old rule gives it to one in five."""
    rng, visit = np.random.default_rng(seed), np.tile(np.arange(3), size)
    gift = rng.random(len(visit)) < 0.2
    reward = gift * np.where(visit == 0, 2, -1) + rng.normal(0, 0.3, len(visit))
    columns = {"visit": visit, "action": np.where(gift, "gift", "none"), "reward": reward, "done": visit == 2}
    return pd.DataFrame(columns | {"customer": np.arange(len(visit)) // 3, "next_visit": visit + 1})


@pytest.mark.parametrize("state", ["state", "features"])
@pytest.mark.parametrize("linked", [{"episode": "customer"}, {"next_state": ["next_visit"]}])
def test_the_lift_over_the_usual_action_counts_from_the_first_visit(state, linked):
    report = confounded.fitted(journeys(600, 0), 0.5, **{state: ["visit"]}, **linked)
    lift = report["lift"]
    assert lift["from_starts"] and lift["usual_lift"] == pytest.approx(2, abs=0.2)
    assert lift["lift"] == pytest.approx((1.6 + 0.2 * 5.8) / 3, abs=0.15) and report["verdict"].startswith("Use")


@pytest.mark.parametrize("case", confounded.MACHINES.values())
def test_a_policy_that_leaves_the_range_of_the_log_is_unseen(case):
    assert confounded.leaves_the_range(case, 0)


@pytest.mark.parametrize("kind", [SPD, FeatureSPD])
def test_the_forecast_discounts_by_time_as_the_learner_does(kind):
    def log(seed):
        """A reminder costs a tenth of a visit, and cuts the gap from 20 days to 5."""
        rng = np.random.default_rng(seed)
        reminded, state = rng.random(1500) < 0.5, ["any"] * 1500 if kind is SPD else {"x": rng.random(1500)}
        rows = {"action": np.where(reminded, "remind", "none"), "reward": 10 - reminded + rng.normal(0, 0.1, 1500)}
        following = state if kind is SPD else {"x": rng.random(1500)}
        return rows | {"state": state, "next_state": following, "elapsed": np.where(reminded, 5.0, 20.0) * DAY}

    learner = kind(look_ahead=60 * DAY)
    learner.learn_many(log(0))
    lift, (soon, late) = evaluate(learner.policy(), log(1)), np.exp(-np.array([5, 20]) / 60)
    assert lift.value == pytest.approx(9 / (1 - soon), rel=0.05)
    assert lift.logged_value == pytest.approx(9.5 / (1 - (soon + late) / 2), rel=0.05)


def test_diff_counts_who_changes_and_forecasts_the_change(cli, tmp_path):
    def log(name, seed, threshold):
        rng = np.random.default_rng(seed)
        idle, mail = rng.integers(10, size=2000), rng.random(2000) < 0.5
        reward = mail * np.where(idle >= threshold, 1, -1) + rng.normal(0, 0.2, 2000)
        pd.DataFrame({"idle": idle, "action": np.where(mail, "mail", "none"), "reward": reward}).to_csv(
            tmp_path / name, index=False
        )

    log("old.csv", 0, 7), log("new.csv", 1, 4), log("fresh.csv", 2, 4)
    cli("fit", "old.csv", "--state", "idle", "--one-step", "-o", "table.json")
    cli("fit", "new.csv", "--features", "idle", "--one-step", "-o", "tree.json")
    cli("fit", "new.csv", "--state", "idle", "--one-step", "-o", "new.json")
    assert "Where idle: 5 (" in cli("diff", "table.json", "new.json")
    for new in ("new.json", "tree.json"):
        report = json.loads(cli("diff", "table.json", new, "fresh.csv", "--json"))
        assert report["share"] == pytest.approx(0.3, abs=0.03) and not report["warnings"]
        assert report["forecast"]["lift"] == pytest.approx(0.3, abs=0.04)
        assert {(change["before"], change["after"]) for change in report["changes"]} == {("none", "mail")}
