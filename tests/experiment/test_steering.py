import pytest

from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Breach, Result
from spdstream.experiment.rollout import Steering
from spdstream.policy.snapshot import Rollout


def halted(arm="learned", forecast=None):
    steering = Steering(Plan(Rollout(0.5), 5))
    steering.steer(Result(phase=1, breaches=(Breach(arm, "reward", 7.0, False, 86_400),)), forecast)
    return steering


def restarted(steering, *shares, **more):
    again = Steering(Plan(Rollout(*shares, **more)))
    again.restore(steering.dump())
    return again.rollout


@pytest.mark.parametrize("flags", [(0.5, 0.1), (0.5, 0.0), (0.2, 0.3)])
def test_a_halt_lasts_whatever_the_flags(flags):
    rollout = restarted(halted(), *flags)
    assert (rollout.learned, rollout.explorers) == (0, 0) and "at least 7 a unit within 1 day" in rollout.halted
    assert restarted(halted("explorer"), *flags).explorers == 0


def test_a_halt_on_an_outlay_says_what_the_forecast_expected_back():
    assert "expected +37 back" in halted(forecast=37).rollout.halted


def test_a_share_set_by_hand_lasts_until_its_own_flag_changes():
    steering = Steering(Plan(Rollout(0.5)))
    steering.set(0)
    assert restarted(steering, 0.5, 0.2) == steering.rollout and restarted(steering, 0.3).learned == 0.3
    steering.set(0.2)
    assert (restarted(steering, 0.5, 0.0).learned, restarted(steering, 0.5, 0.0).explorers) == (0.2, 0)


@pytest.mark.parametrize(
    ("first", "changes", "phase", "dealt_anew"),
    [
        (0.1, [0.5, 0.2], 1, False),
        (0.0, [0.5], 2, False),
        (0.1, [0, 0.1], 2, True),
        (0.1, [0.9, 0.5], 2, True),
        (0.1, [0.89, 0.1], 2, True),
    ],
)
def test_a_phase_begins_when_the_arms_begin_or_resume(first, changes, phase, dealt_anew):
    steering = Steering(Plan(Rollout(first)))
    steering.version = 7
    for share in changes:
        steering.set(share)
    rollout = steering.rollout
    assert (rollout.phase, rollout.salt != "spdstream", rollout.phase_version) == (phase, dealt_anew, 8 * (phase > 1))
    assert restarted(steering, first) == rollout and restarted(steering, first, salt="other").phase == phase + 1


def test_clearing_a_halt_is_not_undone_by_the_look_that_caused_it():
    steering = halted()
    steering.set(0.5)
    steering.steer(Result(phase=1, breaches=(Breach("learned", "reward", 7.0, False, 86_400),)))
    assert (steering.rollout.learned, steering.rollout.halted) == (0.5, None)


def test_a_halt_stops_the_explorers_too_and_a_fixed_share_never_widens():
    assert (halted().rollout.learned, halted().rollout.explorers) == (0, 0)
    for auto, learned in ((False, 0.1), (True, 0.25)):
        steering = Steering(Plan(Rollout(0.1, auto=auto)))
        steering.steer(Result(phase=1, verdict="gain", widens_from=0.1))
        assert steering.rollout.learned == learned
