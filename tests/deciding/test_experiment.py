import numpy as np
import pytest

from spdstream.experiment.analysis import Experiment
from spdstream.experiment.rollout import Plan
from spdstream.policy.snapshot import Rollout
from testbed.subscribers import always_covered, earnings, entries, subscribers, until_halted

HALF = Rollout(0.5, 0)


def enrolled(valued=False, keep=lambda arms, units: units >= 0):
    experiment, units = Experiment(HALF), np.arange(2000)
    entered = entries(units, 10, HALF, units % 100.0 if valued else None)
    rewards, kept = 5 * entered.arm + units % 100 + np.random.default_rng(0).normal(size=2000), keep(entered.arm, units)
    # The outcomes arrive first, and one from before the unit entered must not count.
    experiment.observe([], earnings(units[kept], 11, rewards[kept]))
    experiment.observe([entered.only(kept)], earnings(units, 9, np.full(2000, 1e6)))
    return experiment


def test_the_value_at_entry_narrows_the_interval():
    plain, adjusted = enrolled().look(), enrolled(valued=True).look()
    assert plain["lift_low"] < 5 < plain["lift_high"] and plain["lift_high"] - plain["lift_low"] > 5
    assert 4.7 < adjusted["lift_low"] < 5 < adjusted["lift_high"] < 5.3 and not adjusted["wrong_sizes"]


def test_lost_records_of_one_arm_are_noticed():
    assert enrolled(keep=lambda arms, units: (arms == 0) | (units % 3 > 0)).look()["wrong_sizes"]


def test_a_full_rollout_keeps_what_was_measured_and_survives_a_restart():
    experiment, restored = enrolled(), Experiment(HALF)
    before = experiment.look()["lift"]
    experiment.follow(Rollout(1, 0))
    restored.restore(experiment.dump())
    restored.observe([], earnings(np.array([1]), 12, np.array([1e9])))
    assert restored.look()["lift"] == before and restored.look()["ended_at"]


@pytest.mark.parametrize("lift", [0, 0.5])
def test_the_interval_holds_at_every_look_while_shares_change(lift):
    assert sum(always_covered(seed, lift, looks=30, changes={10: 0.4, 20: 0.7}) for seed in range(20)) >= 19


def test_a_proven_gain_widens_the_rollout_and_leaves_a_control():
    def shares(lift):
        looks = subscribers(1, lift, plan=Plan(Rollout(auto=True)), arrivals=100)
        return list(dict.fromkeys(rollout.learned for _, _, rollout, _ in looks))

    assert shares(1) == [0.1, 0.25, 0.5, 0.8] and shares(0) == [0.1]


def test_a_proven_loss_switches_it_off():
    assert all(until_halted(seed) for seed in range(5)) and not until_halted(0, lift=0)
