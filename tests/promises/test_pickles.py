"""River's users pickle their models. The files here were pickled by the two releases."""

import pickle
from pathlib import Path

import pytest

from spdstream import SPD, Budget, Decision, FeatureSPD, Limits, Policy, Transition

STORED = Path(__file__).parents[1] / "formats"


def released(name, release=1):
    return pickle.loads((STORED / str(release) / f"{name}.pickle").read_bytes())


def test_a_released_learner_loads_and_goes_on_learning():
    learner = released("spd")
    assert type(learner) is SPD and learner.transitions == 153  # three of them still in its queue
    assert learner.policy().value("worn") == pytest.approx(24.921465968586396)
    learner.learn_one(("new", "repair", "broken", -1.0))
    assert learner.policy().transitions == 154 and learner.clone().limits.max_states == 50


def test_a_released_policy_loads_and_decides():
    policy = released("policy")
    assert type(policy) is Policy and policy.budgets["repairs"].met
    assert policy.probabilities({"condition": "worn"}) == {"repair": 0.95, "run": 0.05}
    assert policy.sample("worn").action in ("repair", "run") and policy.sample("other").fallback
    assert Policy.from_json(policy.to_json()).snapshot == policy.snapshot


@pytest.mark.parametrize("load", [lambda: released("features", 2), lambda: FeatureSPD.load(STORED / "2/features.zip")])
def test_a_released_learner_of_raw_fields_keeps_its_weights_and_goes_on_learning(load):
    learner = load()
    assert type(learner) is FeatureSPD and learner.transitions == 400 and learner.budgets[0].limit == 0.9
    assert learner.value({"idle": 55}) == pytest.approx(26.99535, abs=1e-3)
    learner.learn_one(({"idle": 50}, "coupon", {"idle": 3}, 20.0))
    policy = learner.policy()
    assert policy.transitions == 401 and [policy.best({"idle": idle}) for idle in (5, 55)] == ["none", "coupon"]


def test_everything_else_that_a_user_may_hold_loads():
    held = released("others", 2)
    assert held["table"].policy().value("worn") == pytest.approx(25) and held["classic"].policy().transitions == 20
    assert held["rules"].best({"idle": 55}) == "coupon" and held["estimate"].transitions == 400
    assert held["budget"] == Budget("coupons", {"coupon": 1}, 0.9) and held["limits"] == Limits(max_actions=9)
    assert type(held["transition"]) is Transition and type(held["decision"]) is Decision
    assert held["decided"] == ("none", 1.0, "control", 0, "d") and str(held["refused"]) == "no"
