import itertools

import numpy as np
import pytest
from scipy import sparse

from spdstream import mdp
from spdstream.mdp import systems
from testbed.systems.problems import icu_sepsis


def random_model(seed, n=6, m=3, sigma=2.0):
    rng = np.random.default_rng(seed)
    return mdp.MDP(rng.dirichlet(np.full(n, 0.3), (n, m)), sigma * rng.random((n, m))), rng


def test_the_mdp_toolbox_forest():
    for values in (mdp.solve_lp(systems.forest(), 0.9).values, mdp.optimal_values(systems.forest(), 0.9)):
        assert values == pytest.approx([26.244, 29.484, 33.484], abs=1e-6)


def test_the_published_survival_rates_of_icu_sepsis():
    model, clinicians = icu_sepsis()
    values = [mdp.policy_values(model, policy, 1 - 1e-7) for policy in (np.full((716, 25), 1 / 25), clinicians)]
    values += [mdp.optimal_values(model, 1 - 1e-7)]
    assert [round(model.start @ each, 2) for each in values] == [0.78, 0.78, 0.88]


@pytest.mark.parametrize("seed", range(15))
def test_theorem_1_and_lemma_1(seed):
    (model, rng), gamma = random_model(seed), 0.9
    xi = rng.random(6) + 0.1
    values, dual, actions, objective = mdp.solve_lp(model, gamma, weights=xi)
    assert values == pytest.approx(mdp.optimal_values(model, gamma)) and objective == pytest.approx(xi @ values)
    assert ((dual > 1e-9).sum(axis=1) == 1).all() and mdp.suboptimality(model, actions, gamma) < 1e-9
    chain = model.transitions.toarray().reshape(6, 3, 6)[range(6), actions]
    assert dual.sum(axis=1) == pytest.approx(np.linalg.solve(np.eye(6) - gamma * chain.T, xi))
    assert values.max() <= 2 / (1 - gamma) and np.linalg.norm(values) <= 2 * np.sqrt(6) / (1 - gamma)
    assert np.linalg.norm(dual) <= dual.sum() == pytest.approx(xi.sum() / (1 - gamma))
    assert (dual.sum(axis=1) >= xi - 1e-9).all() and mdp.duality_gap(model, dual, gamma) < 1e-8


@pytest.mark.parametrize("seed", range(15))
def test_theorem_2_and_lemmas_5_and_6(seed):
    model, left = random_model(seed)[0], np.arange(4, 0, -1)
    xi = np.array([1 / 4, *(1 / (left * (left + 1)))[1:]])[:, None] * np.ones(6)
    values, dual, actions, objective = mdp.solve_lp(model, horizon=4, weights=xi)
    assert values == pytest.approx(mdp.optimal_values(model, horizon=4)) and objective == pytest.approx(
        (xi * values).sum()
    )
    assert ((dual > 1e-9).sum(axis=2) == 1).all() and mdp.suboptimality(model, actions, horizon=4) < 1e-9
    assert (values.max(axis=1) <= 2 * left).all() and (np.linalg.norm(values, axis=1) <= np.sqrt(6) * 2 * left).all()
    assert dual.sum(axis=(1, 2)) == pytest.approx(6 / left) and (dual.sum(axis=2) >= xi - 1e-9).all()


def test_the_optimum_is_the_best_of_all_deterministic_policies():
    model = random_model(0, n=4)[0]
    every = [mdp.policy_values(model, np.array(actions), 0.8) for actions in itertools.product(range(3), repeat=4)]
    assert mdp.optimal_values(model, 0.8) == pytest.approx(np.max(every, axis=0))


def test_measures_on_a_model_small_enough_to_do_by_hand():
    for transitions in (np.ones((1, 3, 1)), sparse.csr_array(np.ones((3, 1)))):
        model = mdp.MDP(transitions, [[1.0, 0.75, 0.0]])
        assert mdp.action_discrimination(model, 0.5) == pytest.approx(0.25)
        assert mdp.duality_gap(model, np.array([[1, 0.5, 0.5]]), 0.5) == pytest.approx(0.625)
        assert mdp.suboptimality(model, np.array([1]), 0.5) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("bound", "discounted", "finite"),
    [
        (mdp.samples_for_gap, (3, 2, 4), (4, 2, 2)),
        (mdp.samples_for_policy, (4, 2, 6), (4, 2, 6)),
        (mdp.samples_for_recovery, (4, 4, 4), (4, 4, 6)),
    ],
)
def test_the_sample_bounds_grow_as_the_theorems_say(bound, discounted, finite):
    for short, long, powers in (
        ({"gamma": 0.8}, {"gamma": 0.9}, discounted),
        ({"horizon": 5}, {"horizon": 10}, finite),
    ):
        doubled = [bound(6, 2, 0.1, 0.1, **short), bound(3, 4, 0.1, 0.1, **short), bound(3, 2, 0.1, 0.1, **long)]
        doubled += [bound(3, 2, 0.05, 0.1, **short), bound(3, 2, 0.1, 0.01, **short)]
        assert np.log2(np.array(doubled) / bound(3, 2, 0.1, 0.1, **short)) == pytest.approx([*powers, 2, 1])


def test_a_model_that_is_not_one_is_refused():
    with pytest.raises(ValueError, match="sum to 1"):
        mdp.MDP(np.full((2, 1, 2), 0.4), np.zeros((2, 1)))
