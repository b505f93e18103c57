import numpy as np
import pytest

from spdstream import SPD, Budget
from spdstream.mdp import systems
from testbed.runs import budget_run, constrained_optimum, true_spending
from tests.samples import counted_model, garnet_log, learned

OFFERS = [("visit", "coupon", "visit", 5.0), ("visit", "none", "visit", 2.0)] * 50
COUPONS = [Budget("coupons", {"coupon": 1.0}, 0.1)]


@pytest.mark.parametrize("settings", [{}, {"horizon": 3}, {"explore": 0.1}])
def test_a_binding_budget_randomizes_and_is_priced(settings):
    policy = learned(OFFERS, budgets=COUPONS, **settings).policy()
    shares = [policy.probabilities("visit", period)["coupon"] for period in range(policy.horizon or 1)]
    use = policy.budgets["coupons"]
    assert (np.mean(shares), use.use, use.price, use.met) == pytest.approx((0.1, 0.1, 3, True), rel=1e-5)


def test_a_slack_budget_is_free():
    policy = learned(OFFERS, budgets=[Budget("plain", {"none": 1}, 0.5)]).policy()
    assert (policy.best("visit"), policy.budgets["plain"].use, policy.budgets["plain"].price) == ("coupon", 0, 0)


def test_exploring_an_action_never_logged_counts_against_the_budget():
    budgets = [Budget("gifts", {"coupon": 1, "gift": 2}, 0.3)]
    policy = learned(OFFERS, budgets=budgets, explore=0.15, actions=["coupon", "none", "gift"]).policy()
    assert policy.probabilities("visit") == pytest.approx({"coupon": 0.2, "gift": 0.05, "none": 0.75})


def test_a_budget_that_cannot_be_met_gets_the_nearest_policy():
    policy = learned(OFFERS, budgets=[Budget("staff", {"coupon": 3, "none": 1}, 0.5)]).policy()
    use = policy.budgets["staff"]
    assert (policy.probabilities("visit")["none"], use.use, use.met, use.price) == (1, pytest.approx(1), False, None)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [1, 3])
def test_without_caution_the_policy_solves_the_constrained_lp(seed, size):
    log = garnet_log(6000, seed, systems.garnet(15, 5, seed=seed))
    (model, start), costs, limits = counted_model(log, 15, 5), np.eye(5)[:size], np.full(size, 0.06)
    budgets = [Budget(f"b{action}", {action: 1}, 0.06) for action in range(size)]
    policy = learned(log, gamma=0.9, caution=0, budgets=budgets).policy()
    best, spent = constrained_optimum(model, 0.9, start, costs, limits), true_spending(model, 0.9, start, policy, costs)
    assert start @ [policy.value(state) for state in range(15)] == pytest.approx(best, rel=1e-6)
    assert spent == pytest.approx([use.use for use in policy.budgets.values()]) and (spent <= limits + 1e-6).all()
    slope = (constrained_optimum(model, 0.9, start, costs, limits + np.eye(size)[0] * 1e-6) - best) / 1e-6
    assert policy.budgets["b0"].price == pytest.approx(slope * (1 - 0.9), rel=0.01, abs=1e-4)


@pytest.mark.parametrize("size", [1, 3])
def test_true_spending_and_value_are_near_the_known_models_optimum(size):
    model = systems.garnet(40, 5, seed=3)
    over, lost = np.max(
        [budget_run(model, 0.9, np.eye(5)[:size], np.full(size, 0.1), seed) for seed in range(3)], axis=0
    )
    assert over <= 0.03 and lost <= 0.01


def test_budgets_survive_saving(tmp_path):
    learned(OFFERS, budgets=COUPONS).save(tmp_path / "learner")
    assert SPD.load(tmp_path / "learner").budgets == COUPONS
