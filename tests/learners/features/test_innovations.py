"""Small effects under the noise of a field that wanders by itself."""

import pickle

import numpy as np
import pytest

from spdstream import FeatureSPD

GAMMA, KEPT = 0.9, 0.8
SLOPE = 1 / (1 - GAMMA * KEPT)  # of the value along the market


def market(size, seed, push=0.0, rate=0.5):
    """The market is the reward, and wanders. Polishing earns 0.3 at the next step, and moves the market by `push`."""
    rng = np.random.default_rng(seed)
    level, polished, polish = rng.normal(0, 5, size), rng.integers(2, size=size), (rng.random(size) < rate) * 1
    return {
        "state": {"market": level, "polished": polished},
        "action": polish,
        "next_state": {"market": KEPT * level + rng.normal(0, 3, size) + push * polish, "polished": polish},
        "reward": level + 0.3 * polished + rng.normal(0, 0.5, size),
    }


def taught(rows, **settings):
    learner = FeatureSPD(GAMMA, **settings)
    learner.learn_many(rows)
    learner.policy()
    return learner


def effect(learner):
    """Of polishing, on average, and its standard error."""
    fit = learner._refitter.fit
    rows = fit.rows(learner._sample.log()[:1000])
    view = fit.predict(rows)
    errors = np.diff(fit.model.posterior_errors(rows.point, rows.propensity, view.spread, fit.config), axis=1).mean(
        axis=0
    )
    return np.diff(view.advantage).mean() * fit.scale, np.sqrt(np.mean(errors**2)) * fit.scale


def test_what_is_taken_out_is_the_markets_own_chance_times_the_values_slope():
    learner = taught(market(2500, 0))
    fit, log = learner._refitter.fit, learner._sample.log()
    chance = GAMMA * SLOPE * (log.next_state.column("market") - KEPT * log.state.column("market"))
    removed = fit.model.innovations.noise(fit.rows(log)).sum(axis=1) * fit.scale
    assert np.std(removed - chance) < 0.3 * np.std(chance)
    assert abs(removed.mean()) < 0.02 * np.std(chance)


def test_a_weak_push_on_the_wandering_field_is_kept_and_so_is_its_error():
    """The push explains 1% of the field's change. Rows alone can tell it to within 0.1, which is worth 0.3."""
    found, error = effect(taught(market(4000, 0, push=0.6)))
    assert found == pytest.approx(GAMMA * (0.3 + 0.6 * SLOPE), abs=0.6)
    assert 0.15 < error < 0.6


def test_steps_are_denoised_too_and_go_on_alike_after_storing():
    learner = taught(market(2500, 0), sample_size=2500)
    copy, before = pickle.loads(pickle.dumps(learner)), effect(learner)[0]
    for one in (learner, copy):
        one.learn_many(market(1000, 1))
        one.catch_up()
    assert learner._refitter.fit.model.growth > 1.3 and learner._refitter.fit.model.innovations
    assert effect(copy) == effect(learner)
    assert effect(learner)[0] == pytest.approx(before, abs=0.03)


def test_a_shift_in_the_wandering_still_shows_in_the_prediction_errors():
    learner, later = taught(market(2500, 0)), market(500, 1)
    assert abs(learner.prediction_errors(later)[1].mean()) < 0.2
    later["next_state"]["market"] -= 5
    assert learner.prediction_errors(later)[1].mean() < -1


def test_a_field_that_follows_from_the_state_has_no_innovation():
    rows = market(2500, 0)
    rows["next_state"]["market"] = -KEPT * np.abs(rows["state"]["market"]) + 3
    assert taught(rows)._refitter.fit.model.innovations is None


def test_a_field_that_a_rare_action_drives_is_left_alone():
    """One row in fifty is polished, so the push explains 2% of the log's changes. Taken often, it would be a fifth."""
    rows = market(4000, 0, push=3.0, rate=0.02)
    assert taught(rows)._refitter.fit.model.innovations is None
