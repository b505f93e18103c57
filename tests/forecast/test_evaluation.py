import numpy as np
import pytest

from spdstream import SPD, evaluate
from spdstream.forecast.drift import DriftWatch
from spdstream.mdp import systems
from testbed import runs
from testbed.systems import problems
from tests.samples import garnet_log, learned


def test_one_decision_gives_the_textbook_interval():
    policy = learned([("s", "a", None, 1, True), ("s", "b", None, 0, True)] * 9).policy()
    rng = np.random.default_rng(0)
    a, b = rng.normal(1, 2, 4000), rng.normal(0, 1, 4000)
    estimate = evaluate(
        policy, [("s", name, None, r, True) for name, rewards in zip("ab", (a, b), strict=True) for r in rewards]
    )
    gap = a.mean() - b.mean()
    assert (estimate.value, estimate.lift, estimate.unseen_share) == pytest.approx((a.mean(), gap / 2, 0))
    error = np.sqrt((a.var() + b.var()) / 4000 / 4 + gap**2 / 4 / 8000)
    assert estimate.lift_high - estimate.lift == pytest.approx(1.96 * error, rel=0.01)


@pytest.mark.parametrize("setting", [{"gamma": 0.9}, {"horizon": 5}])
def test_the_interval_covers_the_true_lift_and_is_not_vacuous(setting):
    problem = problems.Problem("", systems.garnet(15, 3, seed=7), **setting)
    results = [runs.lift_run(problem, 100, seed) for seed in range(150)]
    assert 0.9 <= np.mean([estimate.lift_low <= true <= estimate.lift_high for estimate, true in results]) < 1


def test_decisions_that_the_fresh_data_lacks_count_as_logged_ones():
    policy = learned([("s", "new", "s", 9), ("s", "old", "s", 1)] * 9).policy()
    estimate = evaluate(policy, [("s", "old", "s", 1)] * 200)
    assert (estimate.lift, estimate.unseen_share) == pytest.approx((0, 1))


def test_a_self_loop_seen_once_does_not_swamp_the_interval():
    taught = [(state, action, None, float(action == "good"), True) for state in "ab" for action in ("good", "bad")]
    rng = np.random.default_rng(0)
    fresh = [("a", action, None, rng.normal(action == "good"), True) for action in ("good", "bad") * 500]
    estimate = evaluate(
        learned(taught * 9, gamma=0.999).policy(), [*fresh, ("b", "good", "b", 1), ("b", "bad", None, 0, True)]
    )
    assert 0.3 < estimate.lift_low < 0.5 < estimate.lift_high < 0.7


@pytest.mark.parametrize(
    "fresh", [[], [(0, 0, 1, 1)] * 20, [(k, 0, k + 1, 1) for k in range(500)], [(0, 0, 0, 0)] * 500]
)
def test_too_little_data_gives_no_number(fresh):
    estimate = evaluate(learned(garnet_log(500)).policy(), fresh)
    assert estimate.lift is None and "too little data" in str(estimate)


def test_the_gate_opens_for_a_real_gain_and_seldom_otherwise():
    assert all(runs.gate_run(systems.garnet(10, 3, seed=seed), seed)[0] for seed in range(5))
    results = [runs.gate_run(runs.indifferent(10, 3, seed), seed, cycles=30) for seed in range(60)]
    assert sum(opened is not None for opened, _ in results) <= 3 and max(looks for _, looks in results) >= 10


@pytest.mark.parametrize("seed", range(3))
def test_a_change_is_signalled_and_forgotten(seed):
    regret, signal = runs.change_run(seed, uniform=True)
    assert regret < 0.05 and signal < 5000


def test_a_stationary_stream_raises_no_signal():
    problem, rng, learner = problems.Problem("", systems.inventory(), 0.97), np.random.default_rng(0), SPD(0.97)
    log = problem.log(problem.logging_rule(rng), 400_000, rng)
    assert runs.stream(learner, DriftWatch(learner.prediction_errors), log) == []
