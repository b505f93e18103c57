import pickle
import threading

import numpy as np
import pandas as pd
import polars as pl
import pytest

from spdstream import SPD, Budget, FeatureSPD, Policy, evaluate
from spdstream.learners.features.estimate.fitted import Diverged
from spdstream.learners.features.online import refitting
from testbed.systems import raw_logs, worlds
from tests.learners.features.shop import effect, machine_transitions, offers, records, repairs_in_time, share_of_gain


def fitted(rows, gamma=0, **settings):
    learner = FeatureSPD(gamma, **settings)
    learner.learn_many(rows)
    return learner


def changed(log, **fields):
    state = log["state"] | fields
    return log | {"state": state, "next_state": state}


def same(one, other):
    return one.snapshot.states == other.snapshot.states and one.snapshot.splits == other.snapshot.splits


@pytest.fixture(scope="module")
def learner():
    return fitted(offers(3000))


def test_it_finds_who_gains_and_says_which_fields_matter(learner):
    policy = learner.policy()
    assert share_of_gain(policy) > 0.97 and policy.transitions == 3000 and policy.snapshot.notes == ()
    assert policy.snapshot.importance.get("shoe", 0) < 0.02
    assert learner.predict_one({"idle": 55, "region": "south", "shoe": 0}) == "coupon"
    assert learner.value({"idle": 55, "region": "south", "shoe": 0}) == pytest.approx(5 + 55 / 20, abs=0.6)


def test_it_pays_now_for_what_comes_later():
    rows = machine_transitions(4000)
    assert repairs_in_time(fitted(rows, 0.9).policy())
    assert fitted(rows, 0).policy().best({"wear": 12, "site": "a"}) == "run"


def test_it_comes_near_the_exact_optimum_of_a_large_system():
    world = worlds.maintenance()
    learner = raw_logs.learned(world, world.log(10_000, 20))
    assert raw_logs.gap_left(world, learner.policy()) < 0.2
    # With so few rules, one more or fewer can double the gap left.
    short = {size: raw_logs.with_settings(learner, max_rules=size).policy() for size in (14, 16, 18)}
    assert all(len(policy.states) <= size for size, policy in short.items())
    gaps = [raw_logs.gap_left(world, policy) for policy in short.values()]
    assert max(gaps) < 0.5


def test_every_form_and_order_of_the_same_rows_gives_one_policy(learner):
    log = offers(3000)
    rows = list(
        zip(records(log["state"]), log["action"].tolist(), [None] * 3000, log["reward"], log["done"], strict=True)
    )
    one_by_one = FeatureSPD(0)
    for row in reversed(rows):
        one_by_one.learn_one(row)
    frames = [
        log | {"state": kind(log["state"]), "next_state": kind(log["state"])} for kind in (pd.DataFrame, pl.DataFrame)
    ]
    assert all(same(other.policy(), learner.policy()) for other in (one_by_one, *map(fitted, frames)))


def test_it_takes_what_businesses_log():
    log, rng = offers(4000), np.random.default_rng(1)
    idle = np.where(rng.random(4000) < 0.1, np.nan, 1e9 + 1e6 * log["state"]["idle"])
    idle[:3] = 1e30
    extras = {"constant": np.ones(4000), "vip": rng.random(4000) < 0.5, "empty": [None] * 4000}
    extras["product"] = [f"p{k}" for k in rng.zipf(1.3, 4000) % 10_000]
    policy = fitted(changed(log, idle=idle, **extras) | {"reward": 1e-6 * log["reward"]}).policy()
    assert share_of_gain(policy, lambda r: r | {"idle": 1e9 + 1e6 * r["idle"], "product": "never seen"}) > 0.93
    assert policy.best({"region": "north"}) == "none" and policy.snapshot.notes == ()


def test_rare_large_rewards_count_in_full():
    log, rng = offers(20_000), np.random.default_rng(2)
    coupon = log["action"] == "coupon"
    reward = np.where(coupon, 500 * (rng.random(20_000) < 0.01), 1.0)
    assert fitted(log | {"reward": reward}).policy().best({"idle": 20, "region": "south", "shoe": 0}) == "coupon"


def test_two_hundred_fields_and_fifty_prices():
    rng = np.random.default_rng(3)
    state, price = {f"f{k}": rng.normal(size=6000) for k in range(200)}, 10 + 2 * rng.integers(50, size=6000)
    reward = -(((price - 60 - 15 * state["f7"]) / 20) ** 2) + state["f9"] + rng.normal(size=6000)
    rows = {"state": state, "action": price, "next_state": state, "reward": reward, "done": np.ones(6000, bool)}
    policy = fitted(rows).policy()
    best = [policy.best(dict.fromkeys(state, 0) | {"f7": x}) for x in (-1.5, 0, 1.5)]
    assert best == pytest.approx([37.5, 60, 82.5], abs=10) and next(iter(policy.snapshot.importance)) == "f7"


def test_ids_and_timestamps_draw_a_warning():
    ids = {"customer": [f"c{k}" for k in range(600)], "row": np.arange(600), "at": 1.7e9 + 60.5 * np.arange(600)}
    notes = fitted(changed(offers(600), **ids)).policy().snapshot.notes
    assert [note.split(",")[0] for note in notes] == [
        "the field 'at' looks like a timestamp",
        "the field 'customer' looks like an id",
        "the field 'row' looks like an id",
    ]


def test_a_rule_that_never_varies_is_copied_and_called_no_evidence():
    log = offers(3000, coupons=lambda state: state["idle"] > 20)
    policy = fitted(log).policy()
    assert "almost no evidence" in policy.snapshot.notes[0]
    assert [policy.best({"idle": idle, "region": "north"}) for idle in (18, 22)] == ["none", "coupon"]
    assert "no evidence" in evaluate(policy, log).problem


def test_what_the_old_rule_foresaw_does_not_pass_for_an_effect():
    log = offers(6000, coupons=lambda state: np.where(state["idle"] > 30, 0.9, 0.1))
    reward = log["state"]["idle"] - 2 * (log["action"] == "coupon") + np.random.default_rng(4).normal(size=6000)
    policy = fitted(log | {"reward": reward}).policy()
    assert {policy.best(record) for record in records(log["state"])[:200]} == {"none"}


def test_the_forecast_covers_the_true_lift(learner):
    fresh = offers(5000, seed=5)
    worth = effect(fresh["state"]["idle"], fresh["state"]["region"])
    chances = np.array([learner.policy().probabilities(record)["coupon"] for record in records(fresh["state"])])
    lift = evaluate(learner.policy(), fresh)
    assert 0.8 < lift.lift_low < np.mean((chances - 0.5) * worth) < lift.lift_high < 1.5


def test_a_budget_is_kept_with_exploration_and_spent_where_it_pays():
    budget = Budget("coupons", {"coupon": 1}, 0.15)
    policy = fitted(offers(4000), budgets=[budget], explore=0.09, actions=["coupon", "none", "call"]).policy()
    chances = [policy.probabilities(record) for record in records(offers(4000, seed=6)["state"])]
    assert np.mean([shares["coupon"] for shares in chances]) == pytest.approx(0.15, abs=0.015)
    assert all(shares["call"] == pytest.approx(0.03) for shares in chances)
    use = policy.budgets["coupons"]
    assert use.met and use.use == pytest.approx(0.15) and use.price == pytest.approx(3.6, abs=0.7)
    assert [policy.best({"idle": idle, "region": "south", "shoe": 0}) for idle in (38, 57)] == ["none", "coupon"]
    assert not fitted(offers(300), budgets=[Budget("all", {"coupon": 1, "none": 1}, 0.5)]).policy().budgets["all"].met


def test_a_half_life_follows_a_change():
    learners = [fitted(offers(6000), half_life=half_life, sample_size=2000) for half_life in (700, None)]
    for seed in range(1, 5):
        log = offers(1000, seed)
        for one in learners:
            one.learn_many(log | {"reward": -log["reward"]})
            one.catch_up()
    assert [one.policy().best({"idle": 55, "region": "south", "shoe": 0}) for one in learners] == ["none", "coupon"]


def test_rows_beyond_the_sample_still_teach():
    def noisy(size, seed):
        log = offers(size, seed)
        return log | {"reward": log["reward"] + 12 * np.random.default_rng(seed + 50).normal(size=size)}

    learner = fitted(noisy(1000, 0), sample_size=1000)
    before = share_of_gain(learner.policy())
    learner.learn_many(noisy(60_000, 1))
    assert 1 - share_of_gain(learner.policy()) < 0.5 * (1 - before) and learner.policy().transitions == 61_000
    assert len(learner.dump()["sample"]["log"]["reward"]) <= 1250


def test_a_refit_holds_nothing_up_and_a_failed_one_leaves_the_last_policy(monkeypatch):
    learner, release = fitted(offers(1000)), threading.Event()
    good = learner.policy()

    def failing(*arguments):
        release.wait(60)
        raise Diverged("its values overflowed")

    monkeypatch.setattr(refitting, "fit_sample", failing)
    learner.learn_many(offers(3000, seed=1))
    assert learner.busy and learner.transitions == 4000 and share_of_gain(learner.policy(time_limit=0)) > 0.9
    release.set()
    assert share_of_gain(learner.policy()) >= share_of_gain(good) - 0.05
    assert learner.trouble == "a refit failed (its values overflowed), so the last good policy stays in place"


def test_it_is_saved_pickled_and_cloned_whole(learner, tmp_path):
    learner.policy()
    learner.save(tmp_path / "learner.zip")
    for copy in (FeatureSPD.load(tmp_path / "learner.zip"), pickle.loads(pickle.dumps(learner))):
        assert same(copy.policy(), learner.policy())
        assert copy.value({"idle": 9, "region": "south"}) == pytest.approx(
            learner.value({"idle": 9, "region": "south"}), rel=1e-3
        )
    assert same(pickle.loads(pickle.dumps(learner.policy())), Policy.from_json(learner.policy().to_json()))
    assert learner.clone().transitions == 0
    with pytest.raises(ValueError, match="the stored learner is FeatureSPD"):
        SPD.load(tmp_path / "learner.zip")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((3, "a", {"x": 1}, 0.0), "state must be a dict of fields"),
        (({"x": 1}, "a", None, 0.0), "next_state is missing"),
        (({"x": float("inf")}, "a", {"x": 1}, 0.0), "the field 'x' must be a number within"),
        (({"x": "y" * 300}, "a", {"x": 1}, 0.0), "max_label_bytes"),
        (({"x": 1}, "a", {"x": 1}, float("nan")), "reward"),
        (({str(k): 1 for k in range(1001)}, "a", None, 0.0, True), "at most 1,000 fields"),
    ],
)
def test_a_bad_transition_is_refused_and_changes_nothing(row, message):
    learner = fitted([({"x": 1}, "a", {"x": 2}, 1.0)])
    with pytest.raises(ValueError, match=message):
        learner.learn_one(row)
    assert learner.transitions == 1 and learner.policy().best({"x": 5}) == "a"


def test_limits_and_a_horizon_are_explained():
    with pytest.raises(ValueError, match="log the periods left as a field"):
        FeatureSPD(horizon=5)
    with pytest.raises(ValueError, match=r"row 200: .* limit for raw fields \(200\)"):
        fitted([({"x": 1}, price, None, 0.0, True) for price in range(300)])
    assert FeatureSPD().predict_one({"x": 1}) is None and FeatureSPD().policy().transitions == 0


def test_a_field_that_the_action_moves_draws_a_warning():
    log = offers(8000)
    visited = np.random.default_rng(7).random(8000) < np.where(log["action"] == "coupon", 0.2, 0.1)
    (note,) = fitted(changed(log, visited=visited)).policy().snapshot.notes
    assert note.startswith("the action seems to affect the field 'visited'")
