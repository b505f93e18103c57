"""The first seed of each study whose fault lies in the records."""

import pytest

from testbed import ledger_experiments as study


@pytest.mark.parametrize("case", [study.off_and_on_again, study.small_control])
def test_the_guard_acts_after_a_stale_start_and_beside_a_small_control(case):
    assert case(0) <= 2


def test_a_service_is_credited_with_anothers_gain_only_if_they_share_a_salt():
    assert study.credited_with_anothers_gain(0, same_salt=True) and not study.credited_with_anothers_gain(0)


def test_money_that_comes_later_is_a_loss_only_if_it_names_no_decision():
    assert study.paid_later(0, named=False) and not study.paid_later(0)


def test_the_last_units_to_come_are_guarded_too():
    assert study.late_harm(0, units=3000, harmless=2000, a_day=1000, loss=8) == (3000, True)
