"""Wear grows by about 1 a step. The rule repairs past 4, so the log never shows the breakdowns that begin at 12."""

import json
import pickle

import numpy as np
import pytest

from spdstream import FeatureSPD, Policy
from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.distil.fence import tried_nearby, unfenced
from spdstream.learners.features.estimate.edges import Edges
from spdstream.ledger.fenced import fence_warning
from spdstream.policy.snapshot import Split
from testbed.ledgers import T0, Ledger, decision
from testbed.systems import continuous, raw_logs
from tests.learners.features.shop import records


def machines(steps=60, units=50):
    rng, wear, rows = np.random.default_rng(0), np.zeros(units), []
    size = rng.lognormal(size=units)
    for _ in range(steps):
        repair = (wear > 4) != (rng.random(units) < 0.15)
        after = np.where(repair, 0, wear) + rng.uniform(0.5, 1.5, units)
        reward = size - 20 * repair + rng.normal(size=units)
        for k in range(units):
            before, following = ({"wear": w[k], "size": size[k]} for w in (wear, after))
            rows.append((before, "repair" if repair[k] else "run", following, reward[k]))
        wear = after
    return rows


@pytest.fixture(scope="module")
def learner():
    learner = FeatureSPD(0.9, max_rules=16)
    learner.learn_many(machines())
    learner.policy()
    return learner


def test_beyond_the_log_the_old_rule_decides_and_no_gain_is_claimed(learner):
    policy, inside, beyond = Policy.from_json(learner.policy().to_json()), {"wear": 4.5}, {"wear": 11, "size": 1}
    assert policy.best(inside) == "run" and policy.entry(inside).gain > 0
    assert policy.probabilities(beyond) == {"repair": 1, "run": 0} and policy.entry(beyond).gain is None
    assert policy.best(beyond, default="call") == "call"
    assert pickle.loads(pickle.dumps(learner)).predict_one(beyond) == "repair"
    assert unfenced(policy).entry(inside) == policy.entry(inside) and unfenced(policy).entry(beyond).gain is not None
    assert policy.entry(beyond).optimistic[1] > 0.5  # explorers go on running


def test_only_a_field_that_can_wander_is_fenced_and_the_rows_are_counted_once(learner):
    snapshot = json.loads(learner.policy().to_json())
    fence, visits = snapshot["learner"]["fence"], [entry["visits"] for entry in snapshot["states"]]
    assert {bound["field"] for bound in fence["bounds"]} == {"wear"} and 6 < fence["bounds"][0]["above"] < 9
    assert sum(visits) == 3000 and sum(visits[fence["first_rule"] - 1 :]) <= 6 and len(visits) <= 16
    assert learner.policy().entry({"size": 1}).state < fence["first_rule"]  # a missing value is not beyond anything


def shop(weeks, customers=300):
    """Tenure and orders rise for everyone, and coupons only with a coupon. The log gives few, although they pay."""
    rng, rows = np.random.default_rng(0), []
    state = {"tenure": rng.exponential(10, customers), "orders": np.zeros(customers), "coupons": np.zeros(customers)}
    for _ in range(weeks):
        coupon = rng.random(customers) < 0.2
        bought = rng.random(customers) < 0.4 + 0.3 * coupon
        after = {
            "tenure": state["tenure"] + 1,
            "orders": state["orders"] + bought,
            "coupons": state["coupons"] + coupon,
        }
        reward = bought * (10 + state["tenure"] / 10 + state["orders"] / 2) + rng.normal(size=customers)
        rows += zip(records(state), np.where(coupon, "coupon", "none").tolist(), records(after), reward, strict=True)
        state = after
    return rows


def test_a_field_that_rises_for_everyone_is_not_fenced_but_one_that_an_action_raises_is():
    learner = FeatureSPD(0.8)
    learner.learn_many(shop(weeks=12))
    policy, later = learner.policy(), {"tenure": 150, "orders": 30, "coupons": 2}
    assert {bound["field"] for bound in policy.snapshot.learner["fence"]["bounds"]} == {"coupons"}
    assert policy.best(later, default="none") == "coupon"


def test_an_age_that_the_old_rule_cuts_short_by_an_ending_is_still_fenced():
    rng = np.random.default_rng(0)
    age = rng.gamma(3, size=3000)
    scrap = rng.random(3000) < np.where(age > 5, 0.9, 0.1)
    learner = FeatureSPD(0.9)
    states = {"state": {"age": age}, "next_state": {"age": age + 1}}
    learner.learn_many(states | {"action": scrap * 1, "reward": 1.0 - scrap + rng.normal(size=3000), "done": scrap})
    assert learner.policy().best({"age": 40}) == 1


def test_the_fence_explores_as_the_rest_of_the_policy_does(learner):
    exploring = learner.clone({"explore": 0.3, "actions": ["run", "repair", "call"]})
    exploring.restore(learner.dump())
    assert exploring.policy().probabilities({"wear": 11}) == pytest.approx({"call": 0.1, "repair": 0.8, "run": 0.1})


def test_a_small_rule_borrows_its_neighbours_trials_and_a_large_one_does_not():
    splits = (Split("x", -1, 1, 0.0), Split("x", -2, -3, 1.0))
    logged = np.array([[500, 0, 9], [20, 0, 0], [300, 4, 0]])
    assert tried_nearby(splits, logged, 200).tolist() == [[True, False, True], [True, True, False], [True, True, False]]


@pytest.mark.parametrize(("worn", "share"), [(20, "20%"), (2, None)])
def test_the_service_says_how_much_traffic_the_fence_catches(learner, tmp_path, worn, share):
    made = [
        decision(f"{arm} {k}", T0 + k, {"wear": 2 if arm == "learned" and k >= worn else 30, "size": 1}, arm=arm)
        for k in range(100)
        for arm in ("learned", "explorer")
    ]
    with Ledger(tmp_path, features=("wear", "size")).add(made).reading() as reader:
        warning = fence_warning(reader, learner.policy(), T0 + 100)
    assert warning.startswith(share) and "case is wear >" in warning if share else warning is None


@pytest.mark.parametrize("seed", [101, 102])
def test_a_gain_that_the_fit_finds_just_short_of_a_cliff_does_not_draw_the_policy_there(seed):
    """A smooth fit rings next to the drop, and a policy that followed it would drain the vat."""
    world = continuous.Culture()
    assert raw_logs.gap_left(world, raw_logs.learned(world, world.log(20_000, seed)).policy()) < 0.4


def test_a_sum_beyond_the_log_is_thin_although_each_of_its_parts_is_usual():
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(5000, 3))
    parts -= 0.9 * parts.mean(axis=1, keepdims=True)  # the old rule keeps the sum nearly fixed
    probes = np.array([[1, -1, 0], [1, 1, 1]], np.float32)
    usual, beyond = Edges.of(parts, np.arange(3), np.array([0]), DEFAULT).inverse_tail_count(probes, DEFAULT)
    assert usual < 1 / 300 and beyond == 2.5 / 10  # ten rows, and a narrow edge counts for more
    assert Edges.of(parts, np.arange(3), np.zeros(0, int), DEFAULT).inverse_tail_count(probes, DEFAULT).max() < 1 / 300
