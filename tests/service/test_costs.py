"""What an action costs under a rule, and what a price makes of that."""

import dataclasses
import itertools

import numpy as np
import pytest
from msgspec.structs import replace

from spdstream import FeatureSPD, Limits
from spdstream.data.batch import to_batch
from spdstream.data.columns import Coded
from spdstream.data.transition import Offer
from spdstream.service.costs import expected_costs
from spdstream.service.pricing import PricedRules
from spdstream.service.spent import Spent

# By rule and action: nothing, three creatives of one discount, and a discount of a third of that.
TRUE = np.array([[0, 8.1, 8.1, 8.1, 2.7], [0, 1.2, 1.2, 1.2, 0.4]])


def estimated(seed):
    rng, action = np.random.default_rng(seed), np.repeat(np.arange(5), [6000, 160, 160, 160, 160])
    rule, size = rng.integers(2, size=len(action)), np.array([1, 18, 18, 18, 6])[action]
    cost = size * (rng.random(len(action)) < TRUE[rule, action] / size)
    return expected_costs(rule, action, cost, np.ones(len(action)), 2, range(5))


def learned(worth):
    action, state = list(worth) * 500, {"plan": ["a"] * 500 * len(worth)}
    log = {"state": state, "next_state": state, "action": action}
    learner = FeatureSPD(0, seed=0)
    learner.learn_many(log | {"reward": np.random.default_rng(0).normal([worth[one] for one in action])})
    return learner.policy()


def spent_on(rows):
    return Spent(None, rows, np.zeros(len(rows)), np.ones(len(rows), bool), len(rows), 0, 0, True, False)


def test_a_rule_whose_units_redeem_more_is_not_drawn_towards_the_others_cost():
    excess = np.mean([estimated(seed) for seed in range(100)], axis=0) - TRUE
    assert np.abs(excess[:, :4]).max() < 0.25 and 0 < excess[0, 4] < 0.6  # the least money went to the last one


@pytest.mark.parametrize("chance", [0.45, 0.1])
def test_the_creative_that_looks_cheapest_costs_what_it_was_thought_to(chance):
    rng, action = np.random.default_rng(0), np.repeat(np.arange(6), [5000, 2000, 30, 30, 30, 30])
    costs = (20.0 * (action > 0) * (rng.random(len(action)) < chance) for _ in range(100))
    least = [expected_costs(0 * action, action, cost, np.ones(len(action)), 1, range(6))[0, 1:].min() for cost in costs]
    assert np.quantile(least, [0.25, 0.75]) == pytest.approx(20 * chance, rel=0.1)


@pytest.mark.parametrize("tries", [0, 4])
def test_a_new_creative_costs_what_its_offer_does_although_nobody_has_redeemed_it_yet(tries):
    actions = list(itertools.product(("old", "older", "new"), ("mail", "push"), (0, 20)))
    action, rng = np.repeat(np.arange(12), [300] * 8 + [tries] * 4), np.random.default_rng(0)
    cost = 10.0 * (action % 2) * (action < 8) * (rng.random(len(action)) < 0.3)
    found = expected_costs(0 * action, action, cost, np.ones(len(action)), 1, actions)[0]
    assert found[9::2] == pytest.approx(3, rel=0.3) and found[8::2].max() < 0.8


def test_a_creative_whose_few_discounts_were_never_redeemed_does_not_pass_for_a_bargain():
    actions, action = list(itertools.product("abcdef", (0, 20))), np.repeat(np.arange(12), [100] * 10 + [25] * 2)
    cost = 10.0 * (action % 2) * (action < 10) * (np.arange(len(action)) % 8 == 0)
    found = expected_costs(0 * action, action, cost, np.ones(len(action)), 1, actions)[0]
    assert found[1::2] == pytest.approx(1.2, rel=0.1)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e6])
def test_costs_that_never_vary_are_known_from_a_few_rows_whatever_the_rule(scale):
    true, (rule, action) = scale * np.array([[0, 3, 4, -1], [0, 9, 2, 1]]), divmod(np.arange(40) % 8, 4)
    found = expected_costs(rule, action, true[rule, action], np.ones(40), 2, range(4))
    assert found == pytest.approx(true, abs=0.01 * scale)


def test_nothing_costs_anything_while_no_cost_is_reported():
    rows = np.arange(10) % 2
    assert not expected_costs(rows, rows, np.zeros(10), np.ones(10), 2, range(3)).any()


def test_a_creative_that_is_withdrawn_leaves_its_money_to_the_next_and_not_to_a_dearer_offer():
    worth, cost = {"none": 0, "spring": 6, "summer": 5, "gift": 8}, {"none": 0, "spring": 4, "summer": 4, "gift": 40}
    policy, rows = learned(worth), to_batch([("a", one, "a", cost[one]) for one in list(worth) * 500], Limits())
    entries, spent, _ = PricedRules(policy, spent_on(rows), np.zeros(2000, int)).steered(1.0)
    shares = policy.amended(states=entries).probabilities({"plan": "a"}, allowed=["none", "summer", "gift"])
    assert spent == pytest.approx(1.0) and shares == pytest.approx({"none": 0.75, "summer": 0.25}, abs=0.01)


def test_the_money_of_a_creative_that_has_gone_is_kept_for_the_rule_that_gains_most():
    policy = learned({"none": 0, "spring": 6, "summer": 5})
    keen = policy.entry({"plan": "a"})
    policy = policy.amended(states=(keen, replace(keen, state=2, scores=tuple(0.3 * one for one in keen.scores))))
    rows = to_batch([("a", one, "a", 4.0 * (one != "none")) for one in ["none", "summer"] * 1000], Limits())
    rows = dataclasses.replace(rows, offer=Coded([Offer(("none", "summer"), (0.5, 0.5), True)], np.zeros(2000, int)))
    entries, spent, price = PricedRules(policy, spent_on(rows), np.repeat([0, 1], 1000)).steered(1.0)
    summer = [dict(zip(entry.actions, entry.probabilities, strict=True))["summer"] for entry in entries]
    assert summer == pytest.approx([0.5, 0], abs=0.01) and spent == pytest.approx(1.0) and price > 0.5
