"""The first seed of each study whose fault lies in the records."""

import numpy as np
import pytest

from spdstream.policy.snapshot import Rollout
from testbed import ledger_experiments as study
from testbed.ledgers import DAY, T0


@pytest.mark.parametrize("case", [study.off_and_on_again, study.small_control])
def test_the_guard_acts_after_a_stale_start_and_beside_a_small_control(case):
    assert case(0) <= 2


def test_a_service_is_credited_with_anothers_gain_only_if_they_share_a_salt():
    assert study.credited_with_anothers_gain(0, same_salt=True) and not study.credited_with_anothers_gain(0)


def test_money_that_comes_later_is_a_loss_only_if_it_names_no_decision():
    assert study.paid_later(0, named=False) and not study.paid_later(0)


def test_the_last_units_to_come_are_guarded_too():
    assert study.late_harm(0, units=3000, harmless=2000, a_day=1000, loss=8) == (3000, True)


@pytest.mark.parametrize("days_early", [T0 / DAY, 400])
def test_a_stray_early_decision_begins_neither_the_phase_nor_its_later_shares(days_early):
    with study.books(0, Rollout(0.3, 0)) as shop:
        for day in range(22):
            if day == 11:
                shop.experimenting.set_share(0.5)
            shop.trade(day, 3, range(100))
        sound = shop.look()
        shop.decide([1], -days_early * DAY)
        result = shop.look()
        assert len(result.by_period) == len(sound.by_period) > 2
        assert (result.lift, result.moved) == (pytest.approx(sound.lift), sound.moved)
        assert "a wrong clock dated 1 of the decisions" in shop.experimenting.warnings[0]


def test_a_pause_makes_no_strays_of_the_decisions_before_it():
    with study.books(0) as shop:
        for day in (0, 1, 200, 201):
            shop.trade(day, 0, range(100))
        assert shop.look().contamination.dated_early == 0


def test_trouble_names_no_unit_no_outcome_and_no_amount():
    with study.books(0) as shop:
        shop.trade(0, 0, [*range(200), "alice"])
        shop.pay(["alice"], 200, np.array([777_000.0]), id="invoice-9")
        named, trouble = shop.look().outlier, shop.experimenting.trouble["experiment"]
        assert all(part in named and part not in trouble for part in ("alice", "invoice-9", "777"))
        assert "experiment.outlier" in trouble
