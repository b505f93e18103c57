"""What an action costs under a rule, and what a price makes of that."""

import numpy as np
import pytest

from spdstream import FeatureSPD, Limits
from spdstream.data.batch import to_batch
from spdstream.service.costs import expected_costs
from spdstream.service.pricing import PricedRules

# By rule and action: nothing, three creatives of one discount, and a discount of a third of that.
TRUE = np.array([[0, 8.1, 8.1, 8.1, 2.7], [0, 1.2, 1.2, 1.2, 0.4]])


def estimated(seed):
    rng, action = np.random.default_rng(seed), np.repeat(np.arange(5), [6000, 160, 160, 160, 160])
    rule, size = rng.integers(2, size=len(action)), np.array([1, 18, 18, 18, 6])[action]
    cost = size * (rng.random(len(action)) < TRUE[rule, action] / size)
    return expected_costs(rule, action, cost, np.ones(len(action)), TRUE.shape)


def test_a_rule_whose_units_redeem_more_is_not_drawn_towards_the_others_cost():
    assert np.mean([estimated(seed) for seed in range(400)], axis=0) == pytest.approx(TRUE, rel=0.03, abs=0.25)


def test_nothing_costs_anything_while_no_cost_is_reported():
    rows = np.arange(10) % 2
    assert not expected_costs(rows, rows, np.zeros(10), np.ones(10), (2, 3)).any()


def test_a_creative_that_is_withdrawn_leaves_its_money_to_the_next_and_not_to_a_dearer_offer():
    worth, cost = {"none": 0, "spring": 6, "summer": 5, "gift": 8}, {"none": 0, "spring": 4, "summer": 4, "gift": 40}
    action, state = list(worth) * 500, {"plan": ["a"] * 2000}
    log = {"state": state, "next_state": state, "action": action}
    learner = FeatureSPD(0, seed=0)
    learner.learn_many(log | {"reward": np.random.default_rng(0).normal([worth[one] for one in action])})
    policy, rows = learner.policy(), to_batch([("a", one, "a", cost[one]) for one in action], Limits())
    entries, spent, _ = PricedRules(policy, np.zeros(2000, int), rows, 0, 1).steered(1.0)
    shares = policy.amended(states=entries).probabilities({"plan": "a"}, allowed=["none", "summer", "gift"])
    assert spent == pytest.approx(1.0) and shares == pytest.approx({"none": 0.75, "summer": 0.25}, abs=0.01)
