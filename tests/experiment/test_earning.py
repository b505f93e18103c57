"""The learning budget, the report and the plan."""

import json

import numpy as np
import pandas as pd
import pytest

from spdstream import FeatureSPD
from spdstream.experiment.cohort import EXPLORER
from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Learning, Result
from spdstream.experiment.rollout import Steering
from spdstream.ledger.ripeness import Payments, Returns, ripeness
from spdstream.policy.boldness import for_explorers
from spdstream.policy.snapshot import Rollout
from testbed import budgets
from testbed.experiments import AUTO, Trial
from testbed.ledgers import DAY, T0
from testbed.shop import Shop
from tests.learners.features.shop import offers


@pytest.mark.parametrize("year", [lambda: budgets.dear_year(0, 0.6), lambda: budgets.borrowed_year(0)])
def test_dear_exploring_spends_much_of_the_budget_and_no_more(year):
    assert 0.4 < year()[0] < 1


def test_a_policy_that_spends_the_budget_is_stopped_although_no_guard_proves_its_loss():
    assert 0.4 < budgets.dear_year(0, 0.08, policy_loss=0.6)[0] < 1  # left alone, it would cost twice the budget


@pytest.mark.parametrize(
    ("cost", "error", "policy_loses", "is_halted"),
    [(700, 200, True, True), (700, 200, False, False), (700, 50, True, False), (450, 900, True, False)],
)
def test_the_learned_arm_stops_only_for_a_loss_of_its_own_that_is_no_mere_noise(cost, error, policy_loses, is_halted):
    steering = Steering(Plan(AUTO, learning_budget=0.03))
    found = Learning(1000, cost, error, 0.8, 0, 0, may_widen=False, until=T0, policy_loses=policy_loses)
    steering.steer(Result(phase=1, learning=found))
    assert steering.rollout.learned == (0 if is_halted else 0.1)
    assert ("700 of the 1,000" in (steering.rollout.halted or "")) == is_halted


@pytest.mark.parametrize(
    ("cost", "error", "ahead", "share"), [(0, 300, None, 0.1), (0, 300, 0, 0.6), (0, 500, 0, 0), (600, 100, 0, 0)]
)
def test_exploring_comes_back_after_a_false_alarm_but_not_after_a_real_cost(cost, error, ahead, share):
    steering, shares = Steering(Plan(Rollout(0.1, 0.6, auto=True), learning_budget=0.03)), []
    for found in (Learning(1000, 2000, 300, 0.3, 0, 0, True, T0), Learning(1000, cost, error, 0.3, ahead, 0, True, T0)):
        steering.steer(Result(phase=1, learning=found))
        shares.append(steering.rollout.explorers)
    assert shares == [0, share]


@pytest.mark.parametrize(("explored", "share"), [(0.006, 0), (0.1, 0.2), (0.3, 0.6)])
def test_a_quiet_look_after_little_exploring_is_no_reason_to_come_back(explored, share):
    steering = Steering(Plan(Rollout(0.1, 0.6, auto=True), learning_budget=0.03))
    for cost in (2000, 0):
        steering.steer(Result(phase=1, learning=Learning(1000, cost, 300, 0.3, 0, 0, True, T0, explored=explored)))
    assert steering.rollout.explorers == share


def test_the_first_few_units_to_settle_do_not_speak_for_the_whole_year():
    """Exploring costs nothing, and what the units spend varies much."""
    costs = []
    for seed in range(40):
        entry = np.arange(1500) // 25
        trial = Trial(seed, 1500, 66, Rollout(0.1, 0.6), entry, learning_budget=0.03, settle=60 * DAY)
        for day in range(66):
            trial.earn(trial.rng.exponential(10, 1500) * (trial.rng.random(1500) < 0.1) * (entry <= day))
        found = trial.look().learning
        costs.append(found.cost / found.error)
    assert max(costs) < 4


def test_cheap_exploring_widens_to_all_but_a_control_and_turns_into_the_learned_arm():
    trial, shares = Trial(0, 3000, 140, AUTO, learning_budget=0.03), []
    for day in range(140):
        trial.earn(trial.rng.normal(10, 1, 3000) + (day > 60) * (trial.learned | (trial.arms == EXPLORER)))
        if day % 7 == 6:
            shares.append((trial.look(), trial.rollout.explorers)[1])
    assert (
        shares[:2] == [0.2, 0.4]
        and shares[8] == 0.8
        and trial.result.verdict == "gain"
        and trial.rollout.learned == 0.1
    )

    again = Steering(Plan(AUTO, learning_budget=0.03))
    again.restore(json.loads(json.dumps(trial.steering.dump())))
    assert again.rollout == trial.rollout
    again.steer(trial.result, doubt=0.05)
    assert (again.rollout.learned, again.rollout.explorers, again.rollout.phase) == (0.8, 0.1, 2)
    assert again.plan.earlier[0].total == pytest.approx(0.9 * 3000 * 79, rel=0.05)


def test_few_explorers_spread_their_draws_and_many_keep_to_the_likeliest():
    learner = FeatureSPD(0, seed=0)
    learner.learn_many(offers(150) | {"reward": np.random.default_rng(0).normal(size=150)})
    few, many = (for_explorers(learner.policy(), share).snapshot.states for share in (0.1, 0.8))
    pairs = [(max(one.optimistic), max(other.optimistic)) for one, other in zip(few, many, strict=True)]
    assert all(bold <= keen for bold, keen in pairs) and any(bold < keen - 0.1 for bold, keen in pairs)


@pytest.mark.parametrize(("days", "too_young"), [(30, True), (60, True), (200, False)])
def test_a_log_is_too_young_while_first_returns_still_come_in(days, too_young):
    rng = np.random.default_rng(0)
    age, gap = rng.uniform(0, days, 3000), rng.gamma(2, 22, 3000)
    returns = Returns(age, np.where(gap < age, gap, np.nan), np.zeros(3000, bool))
    assert ripeness(returns, Payments(*np.zeros((3, 0), int)), 180).too_young == too_young


def test_the_report_agrees_with_the_shops_own_books(start, cli):
    flags = ("--state", "basket", "--bin", "basket=25", "--gamma", 0.5, "--explorers", 0.3, "--rollout", 0.3)
    shop = Shop(start, *flags, "--unit-name", "customer", "--segments", "shop")
    assert "not known" in cli("report", "--url", shop.server.url)
    shop.extra = {"shop": "north"}
    shop.trade(2), shop.trade(8, every=5)
    orders = pd.DataFrame(shop.orders, columns=["unit", "id", "action", "time", "reward"])
    for since in (T0, T0 + 5 * DAY):
        report = json.loads(cli("report", "--url", shop.server.url, "--since", since, "--json"))
        own, earned = orders[orders.time >= since], report["earned"]
        assert earned["low"] < own.reward.sum() - 10 * len(own) < earned["high"] < 1.5 * earned["total"]
        assert earned["by_the_old_rule"] == pytest.approx(10 * len(own), rel=0.02)
        assert pd.DataFrame(report["sent"]).groupby("action").decisions.sum().to_dict() == dict(
            own.action.value_counts()
        )
    assert report["running"][-1] == earned
    whole, north = json.loads(cli("report", "--url", shop.server.url, "--until", T0 + 2 * DAY, "--json"))["effects"]
    assert whole["low"] < 0.5 < whole["high"] < 4 and north == whole | {"segment": {"field": "shop", "value": "north"}}
    assert "with exploring paid for" in cli("report", "--url", shop.server.url)


def test_a_plan_needs_fewer_weeks_for_larger_gains_and_shares(cli, tmp_path):
    buyers = budgets.Buyers(np.random.default_rng(0), 8000, 0)
    days = np.array([buyers.day() for _ in range(200)])
    day, unit = np.nonzero(days)
    orders = pd.DataFrame({"who": unit, "day": np.datetime64("2026-01-01") + day, "paid": days[day, unit]})
    orders.to_csv(tmp_path / "orders.csv", index=False)
    roles = ("plan", "orders.csv", "--unit", "who", "--time", "day", "--reward", "paid")
    weeks = {(one["gain"], one["share"]): one["weeks"] for one in json.loads(cli(*roles, "--json"))["plan"]}
    assert weeks[0.01, 0.1] is None and weeks[0.1, 0.45] < weeks[0.1, 0.25] < weeks[0.1, 0.1]
    # With no lasting differences, orders are Poisson: 8,000 × 0.045 × 7 a week, whose sizes have a spread of 0.66.
    least = 3.25**2 * (1 + 0.66**2) * (2.1 / 0.45) / (0.1**2 * 8000 * 0.045 * 7)
    assert least < weeks[0.1, 0.45] < 1.7 * least + 1 and "--rollout auto" in cli(*roles)
    orders[day < 20].to_csv(tmp_path / "orders.csv", index=False)
    assert "6 weeks" in cli(*roles, fails=True)


@pytest.mark.parametrize(
    ("max_loss", "budget", "is_halted"), [("auto", 0.03, False), ("auto", None, True), (1, 0.03, True)]
)
def test_a_budget_takes_the_place_of_the_explorers_default_guard(max_loss, budget, is_halted):
    """Blind exploring is dear, and cheap once there is a model."""
    trial, shares = Trial(0, 1000, 140, AUTO, learning_budget=budget, max_loss=max_loss, settle=700 * DAY), []
    for day in range(140):
        trial.earn(trial.rng.normal(10, 1, 1000) - 20 * (day < 7) * (trial.arms == EXPLORER))
        if day % 7 == 6:
            shares.append((trial.look(), trial.rollout.explorers)[1])
    assert shares[0] < 0.1 and bool(trial.rollout.explorers_halted) == is_halted == (shares[-1] == 0)


def test_no_budget_is_worked_out_from_a_moment():
    trial, found = Trial(0, 1000, 7, AUTO, gap=None, learning_budget=0.03), []
    for _ in range(2):
        trial.earn(trial.rng.normal(10, 1, 1000))
        found.append(trial.look().learning)
    assert found[0] is None and found[1] is not None


def test_rules_on_trial_need_less_evidence_to_be_followed():
    def claims(on_trial, seed):
        rng, learner = np.random.default_rng(seed), FeatureSPD(0, seed=0)
        is_sent, state = np.arange(400) % 2, {"age": rng.random(400)}
        noise = rng.normal(size=(200, 2))
        reward = 0.19 * is_sent + (noise - noise.mean(axis=0)).ravel()  # 1.9 standard errors
        learner.on_trial = on_trial
        learner.learn_many({"state": state, "next_state": state, "action": is_sent, "reward": reward})
        return learner.policy().best({"age": 0.5}, default=0)

    assert [claims(True, seed) for seed in range(3)] == [1] * 3 and [claims(False, seed) for seed in range(3)] == [
        0
    ] * 3


@pytest.mark.parametrize(("spread", "share"), [(0.1, 0.1), (0, 0.025)])
def test_exploring_stays_narrow_while_a_cost_could_not_have_shown(spread, share):
    trial = Trial(0, 1000, 70, AUTO, learning_budget=0.03, settle=350 * DAY)
    for day in range(70):
        trial.earn(trial.rng.normal(10, spread, 1000))
        if day % 7 == 6:
            trial.look()
    assert trial.rollout.explorers == share


def test_the_intervals_of_the_actions_effects_hold_the_truth():
    covered = np.concatenate([budgets.effects_cover(seed) for seed in range(5)])
    assert len(covered) == 10 and covered.sum() >= 9


def test_a_larger_share_is_advised_only_where_it_would_prove_the_rate():
    def advice(gain, share):
        trial = Trial(0, 4000, 14, Rollout(share))
        for _ in range(14):
            trial.earn(trial.rng.normal(10, 10, 4000) + gain * trial.learned)
        return trial.look().advice

    found = {gain: advice(gain, 0.05) for gain in np.arange(-0.5, 1.5, 0.05).round(2)}
    advised = [gain for gain, text in found.items() if text]
    assert advised and -0.5 < advised[0] <= advised[-1] < 1 and "a share of 45%" in found[advised[0]]
    assert not any(advice(gain, 0.45) for gain in advised)


@pytest.mark.parametrize("days", [3, 7, 14, 21, 28])
def test_a_few_quick_returns_never_make_a_young_log_pass_for_a_ripe_one(days):
    for rng in map(np.random.default_rng, range(100)):
        age, gap = rng.uniform(0, days, 25 * days), rng.gamma(2, 22, 25 * days)
        returns = Returns(age, np.where(gap < age, gap, np.nan), np.zeros(len(age), bool))
        found = ripeness(returns, Payments(*np.zeros((3, 0), int)), 180)
        assert found.too_young or (found.provisional and days > 18)


@pytest.mark.parametrize("days", [22, 36, 71, 120])
@pytest.mark.parametrize("weekdays", [1, 7])
def test_the_budget_and_the_rate_for_all_are_true_whether_or_not_units_come_together(weekdays, days):
    """Each unit pays 10 once a week, or 12 in the learned arm."""
    entry = np.arange(2100) % weekdays
    trial = Trial(0, 2100, days, Rollout(0.4), entry, gap=7 * DAY, learning_budget=0.03)
    for day in range(days):
        trial.earn((trial.rng.normal(10, 0.1, 2100) + 2 * trial.learned) * (day % 7 == entry))
    found = trial.look()
    assert found.learning.allowed == pytest.approx(0.03 * 2100 * 10 * 365 / 7, rel=0.04)
    assert found.rate_for_all == pytest.approx(2100 * 2, rel=0.04)
