"""The guard that acts when no flag has set one."""

import numpy as np
import pytest
from pydantic import ValidationError

from spdstream import Policy
from spdstream.cli import settings
from spdstream.cli.wiring.experiment import plan
from spdstream.experiment.cohort import CONTROL
from spdstream.experiment.plan import Plan
from spdstream.learners.snapshots import new_policy
from spdstream.policy.snapshot import SNAPSHOT_FORMAT, Choice, Rollout
from spdstream.service.experimenting import Experimenting
from testbed.experiments import Trial, until_stopped
from testbed.ledger_experiments import books

HALF = Rollout(0.5, 0)


def halts(level, loss, days=10, **flags):
    trial = Trial(0, 1000, days, HALF, **flags)
    return bool(until_stopped(trial, days, lambda day: trial.rng.normal(level, 1, 1000) - loss * trial.learned))


def investing(outlay) -> Policy:
    return new_policy(SNAPSHOT_FORMAT, 1, {"outlay": outlay}, None, states=(), fallback=Choice((), ()))


@pytest.mark.parametrize("level", [10, -10, 1000])
def test_the_limit_is_a_tenth_of_what_the_control_earns_or_pays(level):
    assert halts(level, 0.14 * abs(level)) and not halts(level, 0.08 * abs(level))


def test_where_the_control_earns_nothing_a_loss_must_still_be_proven():
    assert halts(0, 0.3) and not halts(0, 0)


def test_a_flag_takes_the_place_of_the_default():
    assert not halts(10, 8, max_loss=None) and not halts(10, 8, max_loss=100) and halts(10, 0.5, max_loss=1)


def test_a_wild_reward_in_the_control_does_not_raise_the_limit():
    trial = Trial(0, 1000, 1, HALF)
    rewards = trial.rng.normal(10, 1, 1000) - 8 * trial.learned
    rewards[np.argmax(trial.arms == CONTROL)] = 1e9
    assert until_stopped(trial, 1, lambda day: rewards)


def test_units_that_have_left_change_neither_side_of_the_limit():
    for loss, halted in ((0.8, False), (2, True)):
        trial = Trial(0, 4000, 80, HALF, gap=None)
        trial.prior = 100.0 * (np.arange(4000) < 1000)
        for day in range(80):
            rewards = trial.rng.normal(10, 1, 4000) - loss * trial.learned * (day >= 73)
            trial.earn(rewards * ((np.arange(4000) < 1000) | (day == 0)))
        trial.look()
        assert bool(trial.rollout.halted) == halted


@pytest.mark.parametrize(("planned", "pays_back", "halted"), [(0, True, True), (20, True, False), (20, False, True)])
def test_a_planned_outlay_is_allowed_for_and_no_more(planned, pays_back, halted):
    trial = Trial(0, 1000, 14, HALF)
    trial.steering.allow_for(planned)
    effects = [-5 if day < 4 or not pays_back else 4 for day in range(14)]
    until_stopped(trial, 14, lambda day: trial.rng.normal(10, 1, 1000) + effects[day] * trial.learned)
    assert bool(trial.rollout.halted) == halted


def test_the_largest_outlay_of_a_phase_outlasts_a_restart_and_ends_with_the_phase():
    first, second = Experimenting(Plan(HALF)), Experimenting(Plan(HALF))
    first.note_served(investing(20.0)), first.note_served(investing(3.0))
    second.restore(first.dump())
    assert second.status()["rollout"]["outlay"] == 20
    second.set_share(0), second.set_share(0.5)
    assert second.status()["rollout"]["outlay"] == 0


@pytest.mark.parametrize(
    ("flags", "max_loss", "stated"),
    [
        ({}, "auto", False),
        ({"max_loss": "off"}, None, False),
        ({"max_loss": "2.5"}, 2.5, True),
        ({"max_loss": 0}, 0, True),
    ],
)
def test_the_flag(flags, max_loss, stated):
    made = plan(settings.Run(**flags), "salt")
    assert (made.max_loss, made.stated) == (max_loss, stated)


@pytest.mark.parametrize("value", [False, -1, "nan", "inf", "of"])
def test_the_flag_refuses_what_is_no_amount(value):
    with pytest.raises(ValidationError, match="an amount of at least 0, auto or off"):
        settings.Run(max_loss=value)


def test_a_guard_with_too_few_units_is_a_warning_at_first_and_then_trouble():
    with books(0, stated=True) as shop:
        assert not shop.experimenting.warnings
        shop.trade(0, 0, range(10)), shop.look()
        assert "it takes 8 units" in shop.experimenting.warnings[0] and not shop.experimenting.trouble["guard"]
        for day in range(1, 16):
            shop.trade(day, 0, range(10))
        shop.look()
        assert "it takes 8 units" in shop.experimenting.trouble["guard"] and not shop.experimenting.warnings


def test_a_guard_that_was_asked_for_is_trouble_at_once():
    with books(0, stated=True, max_loss=5) as shop:
        shop.trade(0, 0, range(10)), shop.look()
        assert "it takes 8 units" in shop.experimenting.trouble["guard"]


def test_no_control_is_trouble_unless_there_are_no_arms_or_the_policy_was_given_to_all():
    without_arms, with_arms = Experimenting(Plan()), Experimenting(Plan(stated=True))
    without_arms.blinded_by = with_arms.blinded_by = "the ledger fails"
    assert not without_arms.trouble["guard"] and not without_arms.warnings
    assert "the ledger fails" in with_arms.trouble["guard"]
    with_arms.blinded_by = None
    with_arms.set_share(0.9)
    assert "no unit is in the control" in with_arms.trouble["guard"]
    with_arms.set_share(1)
    assert "no unit is in the control" in with_arms.warnings[0] and not with_arms.trouble["guard"]
