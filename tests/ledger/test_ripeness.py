import numpy as np
import pytest

from spdstream.ledger.ripeness import Payments, Returns, money_delay, ripeness

NO_MONEY = Payments(np.zeros(0), np.zeros(0), np.zeros(0, int))


def visits(days, size=40_000, leaves=0.3):
    """Gaps are exponential, with a mean of 10."""
    rng = np.random.default_rng(0)
    age, gap = rng.uniform(0, days, size), rng.exponential(10, size)
    return Returns(age, np.where((gap < age) & (rng.random(size) > leaves), gap, np.nan), np.zeros(size, bool))


@pytest.mark.parametrize(("look_ahead", "rate"), [(None, 0.1), (20, 0.15)])
def test_the_ripe_age_is_where_nearly_all_discounted_returns_have_come(look_ahead, rate):
    found = ripeness(visits(80), NO_MONEY, look_ahead)
    assert found.age == pytest.approx(-np.log(0.05) / rate, rel=0.04) and not found.provisional
    assert found.typical_gap == pytest.approx(10 * np.log(2), rel=0.04)


def test_a_young_log_learns_from_its_oldest_three_rows_in_ten():
    for returns in (visits(15), visits(15, leaves=1)):
        found = ripeness(returns, NO_MONEY, None)
        assert found.provisional and np.mean(returns.age >= found.age) == pytest.approx(0.3, abs=0.001)


def test_on_a_regular_beat_it_is_one_step():
    age = np.repeat(np.arange(10.0), 50)
    assert ripeness(Returns(age, np.where(age > 0, 1, np.nan), age < 0), NO_MONEY, None) == (1, False, 0, 1, 1, False)


def test_a_rare_actions_refunds_are_waited_for_and_one_wild_outcome_is_not():
    delay, action = np.repeat([0.0, 0, 7], [5000, 30, 30]), np.repeat([0, 1, 1], [5000, 30, 30])
    assert money_delay(Payments(delay, np.ones(len(delay)), action)) == 7
    assert money_delay(Payments(np.append(delay[:5000], 90), np.append(np.ones(5000), 1e9), action[:5001] * 0)) == 0


def test_a_decision_waits_for_its_money_even_if_its_unit_is_back():
    daily = Returns(np.arange(100.0), np.ones(100), np.zeros(100, bool))
    refunds = Payments(np.full(50, 7.0), np.ones(50), np.zeros(50, int))
    assert ripeness(daily, refunds, None).age == 7
