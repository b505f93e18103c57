import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.stats.weightstats import CompareMeans

from spdstream.experiment.cohort import CONTROL, LEARNED, Epoch, View
from spdstream.experiment.differences import differences
from spdstream.experiment.moments import Calendar, summed
from spdstream.policy.snapshot import Rollout
from testbed import experiments
from testbed.experiments import AUTO, DAY, WEEK, Trial

HALF = Rollout(0.5, 0)


def fixed_window(with_history, units=150):
    trial = Trial(0, units, 1, HALF)
    earlier, noise = trial.rng.normal(size=(2, units))
    # The smaller arm varies more, where Welch's variance is above the pooled one.
    smaller = trial.learned if trial.learned.mean() < 0.5 else ~trial.learned
    rewards = 20 + 3 * earlier + noise * (1 + 0.2 * smaller) + trial.learned
    trial.prior = earlier * with_history
    trial.earn(rewards), trial.look()
    moments = summed([trial], [View(-np.inf, np.inf)], [Epoch(0, 0.5, 0)], Calendar(WEEK, WEEK))
    return differences(moments, LEARNED), trial.learned, earlier, rewards


def test_the_difference_and_its_error_agree_with_statsmodels():
    found, treated, _, rewards = fixed_window(False)
    means = CompareMeans.from_data(rewards[treated], rewards[~treated])
    assert found.value[0] == pytest.approx(rewards[treated].mean() - rewards[~treated].mean())
    assert found.error[0] == pytest.approx(max(means.std_meandiff_separatevar, means.std_meandiff_pooledvar), rel=1e-3)
    assert found.freedom[0] == pytest.approx(means.dof_satt())

    found, treated, earlier, rewards = fixed_window(True)
    ancova = sm.OLS(rewards, np.column_stack([treated, np.ones(len(rewards)), earlier])).fit(cov_type="HC2")
    assert found.value[0] == pytest.approx(ancova.params[0]) and found.error[0] == pytest.approx(
        ancova.bse[0], rel=0.02
    )


def test_earlier_rewards_halve_the_interval():
    assert 0.4 < experiments.width_with_history(0) < 0.48


@pytest.mark.parametrize("days", [3, 70])
def test_the_rate_is_a_week_of_the_effect_however_young_the_experiment(days):
    trial = Trial(0, 2000, days, HALF, np.arange(2000) % days)
    for _ in range(days):
        trial.earn(trial.rng.normal(10, 0.1, 2000) + 2 * trial.learned * (trial.day >= days - 56))
    result = trial.look()
    assert result.rate_low < 14 < result.rate_high and result.rate_high - result.rate_low < 1 and result.period == WEEK
    assert result.detectable["13"] <= result.detectable["4"] < (result.rate_high - result.rate_low) / 2


@pytest.mark.parametrize("stores", [False, True])
def test_the_rate_is_covered(stores):
    assert all(experiments.rate_covers(seed, stores, days=28) for seed in range(10))


def test_no_difference_raises_no_alarm():
    assert not any(any(experiments.no_difference(seed, days=60, max_loss=0)) for seed in range(4))


def test_lost_records_of_one_arm_are_noticed_and_nothing_widens():
    for lost, verdict, share in ((True, "unsound", 0.3), (False, "gain", 0.5)):
        trial = Trial(0, 4000, 14, Rollout(0.3, 0, auto=True))
        trial.kept = ~(lost & (trial.arms == CONTROL) & (np.arange(4000) % 3 == 0))
        for _ in range(14):
            trial.earn(trial.rng.normal(10, 1, 4000) + trial.learned)
        assert (trial.look().verdict, trial.result.wrong_sizes, trial.rollout.learned) == (verdict, lost, share)


def test_a_proven_gain_widens_step_by_step_and_leaves_a_control():
    trial, shares = Trial(0, 2000, 60, AUTO), []
    for _ in range(60):
        trial.earn(trial.rng.exponential(10, 2000) + 3 * trial.learned), trial.look()
        shares.append(trial.rollout.learned)
    steps, days = np.unique(shares, return_counts=True)
    assert steps.tolist() == [0.1, 0.25, 0.5, 0.8] and days.min() >= 7 and trial.rollout.phase == 1
    assert trial.result.moved > 1200 and trial.result.rate_low < 21 < trial.result.rate_high


def test_old_gains_do_not_hide_new_harm_and_neither_does_one_wild_reward():
    at_once, later = (experiments.days_to_halt(0, good_days)[0] for good_days in (0, 180))
    with_a_typo, trial = experiments.days_to_halt(0, wild=1e9)
    assert at_once <= 35 and later <= 1.5 * at_once and abs(with_a_typo - at_once) <= 2 and trial.result.outlier


def test_purchases_that_only_come_forward_do_not_widen_and_show_a_negative_rate():
    widened, rate = experiments.brought_forward(0, every=3)
    assert not widened and rate == pytest.approx(-2.3, abs=1)


def test_a_second_experiment_deals_the_units_anew():
    assert not any(map(experiments.carried_over, range(3)))


def test_a_rare_loss_is_not_capped_away_into_a_gain():
    trial = Trial(0, 3000, 14, HALF)
    for day in range(14):
        rewards = trial.rng.normal(5, 1, 3000) + trial.learned
        rewards[np.argmax(trial.learned)] -= 21_000 * (day == 3)
        trial.earn(rewards)
    result = trial.look()
    assert result.lift > 13 and result.raw_lift < 1 and result.lift_low < 0 and result.verdict == "unclear"


def test_explorers_have_a_guard_that_stops_only_them():
    day, trial = experiments.losing_explorers(0)
    assert day <= 3 and (trial.rollout.learned, trial.rollout.explorers, trial.rollout.halted) == (0.1, 0, None)


def test_one_off_visitors_are_not_diluted_by_all_who_came_before():
    day, trial = experiments.losing_visitors(0, neutral_days=100)
    assert day <= 7 and trial.rollout.halted and trial.result.one_off


def test_forty_stores_are_guarded_or_the_guard_says_why_not():
    assert experiments.losing_stores(0, 0.5)[0] == 1
    day, trial = experiments.losing_stores(0, 0.1)
    assert day is None and "it takes 8 units in both arms" in trial.result.guard


@pytest.mark.parametrize(("limit", "halts"), [(0.002, True), (0.2, False), (-0.002, False)])
def test_a_guard_on_a_metric_acts_in_its_own_direction(limit, halts):
    trial = Trial(0, 5000, 10, HALF, guards={"unsubscribed": limit})
    for _ in range(10):
        trial.earn(trial.rng.normal(10, 1, 5000), unsubscribed=trial.rng.random(5000) < 0.001 + 0.005 * trial.learned)
    found = trial.look().metrics["unsubscribed"]
    assert (
        found.rate_low < 0.035 < found.rate_high and ("a rise in unsubscribed" in (trial.rollout.halted or "")) == halts
    )


def test_each_segment_has_its_own_rate():
    trial = Trial(0, 2000, 7, HALF)
    trial.segments = {"plan": np.array(["basic", "plus"] * 1000)}
    for _ in range(7):
        trial.earn(trial.rng.normal(10, 1, 2000) + trial.learned * (trial.segments["plan"] == "plus"))
    basic, plus = trial.look().segments
    assert basic.rate_low < 0 < basic.rate_high < plus.rate_low < 7 < plus.rate_high and plus.units == 1000


def test_a_window_ends_where_its_money_has_come():
    trial = Trial(0, 2000, 20, HALF, money_age=14 * DAY, max_loss=1)
    trial.earn(trial.rng.normal(10, 1, 2000) * ~trial.learned)
    assert "money comes 2 weeks after" in trial.look().guard and not trial.rollout.halted


@pytest.mark.parametrize(("limit", "halts"), [(5, True), (20, False)])
def test_a_proven_loss_within_the_limit_halts_nothing(limit, halts):
    trial = Trial(0, 2000, 10, HALF, max_loss=limit)
    for _ in range(10):
        trial.earn(trial.rng.normal(10, 1, 2000) - trial.learned)
    assert trial.look().verdict == "loss" and bool(trial.rollout.halted) == halts


def test_a_segment_of_fewer_than_ten_units_is_not_reported():
    trial = Trial(0, 200, 1, HALF)
    trial.segments = {"email": np.array(["alice"] + ["few"] * 9 + ["many"] * 190)}
    trial.earn(trial.rng.normal(10, 1, 200))
    assert [segment.value for segment in trial.look().segments] == ["many"]
