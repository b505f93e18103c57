"""Small effects under the noise of endings and of other fields."""

import pickle

import numpy as np
import pytest
from scipy.special import expit

from spdstream import Budget, FeatureSPD


def customers(size, effect, seed=0):
    """Each pays 10 a step. An offer costs 1, and takes `effect` off the log-odds of leaving."""
    rng = np.random.default_rng(seed)
    risk, offer = rng.uniform(-1, 1, size), rng.random(size) < 0.5
    return {
        "state": {"risk": risk},
        "action": np.where(offer, "offer", "none"),
        "next_state": {"risk": rng.uniform(-1, 1, size)},
        "reward": 10.0 - offer,
        "done": rng.random(size) < expit(risk - 2 - effect * offer),
    }


def taught(rows, gamma=0.95):
    learner = FeatureSPD(gamma)
    learner.learn_many(rows)
    return learner


def test_an_offer_that_keeps_customers_is_found_and_valued_and_survives_storing():
    learner = taught(customers(4000, effect=1))
    leaving = expit(np.linspace(-1, 1, 1001) - 3).mean()
    assert learner.policy().best({"risk": 0.5}) == "offer" and learner._refitter.fit.model.hazard
    assert learner.value({"risk": 0}) == pytest.approx(9 / (1 - 0.95 * (1 - leaving)), rel=0.15)
    copy = pickle.loads(pickle.dumps(learner))
    assert copy.predict_proba_one({"risk": 0.5}) == pytest.approx(learner.predict_proba_one({"risk": 0.5}))


def fitted(learner):
    learner.policy()
    fit = learner._refitter.fit
    return fit, fit.rows(learner._sample.log())


def test_what_an_ending_loses_follows_a_field_that_has_nothing_to_do_with_leaving():
    """A customer keeps a plan, which pays 5 or 15 a step in bands of its number."""
    log, plan = customers(6000, effect=1), np.random.default_rng(1).uniform(0, 3, 6000)
    log["state"]["plan"] = log["next_state"]["plan"] = plan
    learner = taught(log | {"reward": log["reward"] + 5 * np.sign(np.sin(np.pi * plan))})
    fit, rows = fitted(learner)
    loss = fit.model.control_variate(rows.point, fit.model.phi.unwhitened(rows.point)).loss
    assert np.corrcoef(loss, rows.reward)[0, 1] > 0.93


def test_offers_that_work_on_the_same_customers_pool_their_evidence():
    """Each of three offers works on the sensitive alone, in the proportions 0, 1 and 2."""
    log, rng, strength = customers(8000, effect=0), np.random.default_rng(1), np.array([0, 0, 1, 2])
    action, sensitive = rng.choice(4, 8000, p=[0.4, 0.2, 0.2, 0.2]), rng.random(8000)
    log["state"]["sensitive"] = log["next_state"]["sensitive"] = sensitive
    done = rng.random(8000) < expit(log["state"]["risk"] - 1 - 1.5 * strength[action] * sensitive)
    fit, _ = fitted(taught(log | {"action": action, "reward": np.full(8000, 10.0), "done": done}))
    variances, contrasts = np.linalg.eigh(fit.model.hazard.codes @ fit.model.hazard.codes.T)
    assert variances[-1] > 0.8 * variances.sum() and abs(contrasts[:, -1] @ strength) > 0.97 * np.linalg.norm(strength)


def test_a_stored_fit_with_an_older_hazard_model_is_made_anew_from_its_sample():
    learner = taught(customers(4000, effect=1))
    policy, tree = learner.policy(), learner.dump()
    hazard = tree["refitter"]["fit"]["model"]["endings"]
    hazard["weights"] = hazard.pop("logit_weights")
    (other := learner.clone()).restore(tree)
    assert other._refitter.fit is None
    assert other.value({"risk": 0}) == learner.value({"risk": 0})
    assert other.policy().snapshot.states == policy.snapshot.states


def test_the_model_of_endings_does_not_pass_its_own_error_off_as_certain():
    """The rewards are exact, so all of the error is that of the offer's effect on leaving: about 0.3 here."""
    fit, rows = fitted(taught(customers(4000, effect=0)))
    view = fit.predict(rows)
    errors = (
        fit.model.posterior_errors(rows.point, rows.propensity, view.spread, fit.config)[:, 1].mean(axis=0) * fit.scale
    )
    assert fit.model.hazard and 0.15 < np.sqrt(np.mean(errors**2)) < 0.7


def test_a_rise_in_churn_still_shows_in_the_prediction_errors():
    learner, later = taught(customers(4000, effect=1)), customers(500, effect=1, seed=1)
    learner.policy()
    assert abs(learner.prediction_errors(later)[1].mean()) < 0.3
    assert learner.prediction_errors(later | {"done": np.ones(500, bool)})[1].mean() < -1


def test_a_gap_that_the_action_fixes_is_not_taken_for_noise():
    rng = np.random.default_rng(1)
    remind, learner = rng.random(1500) < 0.5, FeatureSPD(look_ahead=60)
    states = {"state": {"x": rng.random(1500)}, "next_state": {"x": rng.random(1500)}}
    rows = {"action": remind * 1, "reward": 10 - remind + rng.normal(0, 0.1, 1500), "elapsed": np.where(remind, 5, 20)}
    learner.learn_many(states | rows)
    assert learner.policy().value({"x": 0.5}) == pytest.approx(9 / (1 - np.exp(-5 / 60)), rel=0.05)


def test_a_step_among_the_few_common_values_of_a_field_does_not_make_the_fit_ring():
    """Most customers have been idle for 0 or 1 weeks, and a few for 30. From 3 weeks on, a coupon adds 3 to 7."""
    rng, idle, columns = np.random.default_rng(0), np.zeros(2000), []
    for _ in range(34):
        coupon = rng.random(2000) < 0.08
        chance = np.select([idle < 2, idle < 4], [0.7, 0.3], 0.05) + coupon * np.where(idle < 2, 0.05, 0.3)
        bought = rng.random(2000) < chance
        columns.append((idle, coupon * 1, idle := np.where(bought, 0, idle + 1), bought * (10.0 - 6 * coupon)))
    before, action, after, reward = map(np.concatenate, zip(*columns, strict=True))
    learner = taught(
        {"state": {"idle": before}, "action": action, "next_state": {"idle": after}, "reward": reward}, 0.9
    )
    assert [learner.predict_one({"idle": idle}) for idle in (0, 1, 3, 5, 10, 20)] == [0, 0, 1, 1, 1, 1]
    assert np.ptp([learner.value({"idle": idle}) for idle in (5, 10, 15, 20)]) < 6


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_is_spent_on_those_who_gain_although_its_price_takes_all_their_gain(seed):
    """A coupon adds 2 for the idle 40%, and costs the others 4. There are coupons for a quarter of the idle."""
    rng = np.random.default_rng(seed)
    idle, coupon = rng.random(3000) < 0.4, rng.integers(2, size=3000)
    reward = coupon * np.where(idle, 2, -4) + rng.normal(size=3000)
    learner = FeatureSPD(0, budgets=[Budget("coupons", {1: 1.0}, 0.1)])
    learner.learn_many(
        {"state": {"idle": idle * 1}, "action": coupon, "next_state": {"idle": idle * 1}, "reward": reward}
    )
    shares = [learner.policy().probabilities({"idle": flag}).get(1, 0) for flag in (0, 1)]
    assert shares == pytest.approx([0, 0.25], abs=0.02)
