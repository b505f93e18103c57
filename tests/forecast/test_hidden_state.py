"""Forecasts where the fields are not the whole state."""

import numpy as np
import pytest

from spdstream import SPD, FeatureSPD, evaluate
from testbed.systems.hidden import Annoyance
from testbed.systems.noisy import Goodwill, forecast_of_gifts


@pytest.mark.parametrize(("noise", "past"), [(0, None), (0.4, "used")])
def test_noise_in_a_field_does_not_hide_a_slow_effect(noise, past):
    world = Goodwill(noise)
    estimate = forecast_of_gifts(world, customers=500, seed=0)
    assert estimate.lift > 0 and estimate.lift_low < world.lift < estimate.lift_high
    assert estimate.past == past


def as_table(columns, *left_out):
    rows = {name: column for name, column in columns.items() if name not in left_out}
    return rows | {role: columns[role]["segment"] for role in ("state", "next_state")}


def test_a_harmful_policy_is_forecast_to_gain_only_from_rows_that_say_what_they_assume():
    world, learner = Annoyance(), SPD(0.9)
    learner.learn_many(as_table(world.log(20_000, 0), "unit"))
    policy, fresh = learner.policy(), world.log(20_000, 1)
    assert policy.best("a") == "ad"
    blind, knowing = evaluate(policy, as_table(fresh, "unit")), evaluate(policy, as_table(fresh))
    assert blind.lift_low > 0 and "assumes" in blind.assumption()
    assert knowing.past == "used" and knowing.lift_low < -1 and knowing.lift < blind.lift_low


def test_a_policy_that_was_learned_with_pasts_gets_no_number_from_rows_without_them():
    world, learner = Goodwill(0.5), FeatureSPD(0.9)
    learner.learn_many(world.log(200, 20, 0))
    rows = world.log(2000, 1, 1)
    assert np.ptp(rows["reward"]) > 0 and "pasts" in evaluate(learner.policy(), rows).problem
