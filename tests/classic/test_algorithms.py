import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from spdstream import SPD, mdp
from spdstream.classic import DiscountedSPD, FiniteHorizonSPD
from spdstream.classic.projection import project
from spdstream.mdp import systems
from spdstream.mdp.logs import trajectories
from tests.classic import transcription

BOTH = [(DiscountedSPD, {"gamma": 0.7}), (FiniteHorizonSPD, {"horizon": 3})]


@given(
    arrays.arrays(float, arrays.array_shapes(min_dims=2, max_dims=2, max_side=5), elements=st.floats(-20, 20)),
    st.floats(0.01, 5),
    st.just(1.0) | st.floats(1.01, 50),
)
def test_the_projection_matches_a_qp_solver(point, floor, room):
    total = floor * len(point) * room
    assert project(point, floor, total) == pytest.approx(transcription.project(point, floor, total), abs=1e-8)


def test_a_large_dual_stays_feasible():
    dual = DiscountedSPD(700, 25, 0.999, seed=0).train(systems.garnet(700, 25), 20_000).dual
    assert dual.min() >= 0 and dual.sum(axis=1).min() >= 700**-0.5 - 1e-9
    assert dual.sum() == pytest.approx(700**0.5 / 0.001, rel=1e-11)


@pytest.mark.parametrize(("n", "m"), [(1, 2), (3, 1), (4, 3)])
@pytest.mark.parametrize(
    ("kind", "printed", "setting"),
    [(DiscountedSPD, transcription.algorithm_1, 0.8), (FiniteHorizonSPD, transcription.algorithm_2, 4)],
)
def test_every_iterate_is_the_papers(kind, printed, setting, n, m):
    rng = np.random.default_rng(n)
    samples = [(*rng.integers((n, m, n)).tolist(), 2.5 * rng.random()) for _ in range(400)]
    assert any(i == j for i, _, j, _ in samples)
    learner, duals = kind(n, m, setting, 2.5), []
    for sample, (values, dual) in zip(samples, printed(n, m, setting, 2.5, samples), strict=True):
        learner.learn_one(sample)
        duals.append(dual)
        assert learner.values == pytest.approx(values, abs=1e-7)
        assert learner.dual == pytest.approx(dual, abs=1e-7)
    assert learner.average_dual == pytest.approx(np.mean(duals, axis=0), abs=1e-7)


@pytest.mark.parametrize(("kind", "setting"), BOTH)
def test_the_duality_gap_falls_as_one_over_the_root_of_the_samples(kind, setting):
    sizes, gaps = [10**4, 10**5, 10**6], []
    for seed in range(3):
        model, learner = systems.garnet(8, 3, seed=seed), kind(8, 3, **setting, seed=seed)
        gaps.append(
            [
                mdp.duality_gap(model, learner.train(model, n - learner.transitions).average_dual, **setting)
                for n in sizes
            ]
        )
    assert np.polyfit(np.log(sizes), np.log(gaps).mean(axis=0), 1)[0] == pytest.approx(-0.5, abs=0.12)


@pytest.mark.parametrize(("kind", "setting"), BOTH)
def test_rounding_recovers_the_optimal_policy(kind, setting):
    models = (systems.garnet(5, 3, seed=seed) for seed in range(100))
    distinct = [model for model in models if mdp.action_discrimination(model, **setting) > 0.05][:4]
    assert len(distinct) == 4
    for model in distinct:
        policy = kind(5, 3, **setting, seed=0).train(model, 10**6).policy()
        assert mdp.is_epsilon_optimal(model, policy.rounded(), 1e-9, **setting)
        assert not mdp.is_epsilon_optimal(model, policy, 1e-9, **setting)


def test_functions_and_environments_are_oracles():
    learner = DiscountedSPD(2, 2, 0.5, seed=0).train(
        lambda state, action: (action, float(state == action == 1)), 20_000
    )
    assert [learner.predict_one(0), learner.predict_one(1)] == [1, 1]
    lake = gymnasium.make("FrozenLake-v1", desc=["SFG"], is_slippery=False)
    assert FiniteHorizonSPD(3, 4, 2, seed=0).train(lake, 200_000).predict_one(0, period=0) == 2
    with pytest.raises(ValueError, match="reward must be from 0"):
        DiscountedSPD(48, 4, 0.9).train(gymnasium.make("CliffWalking-v1"), 10)


def test_reweighting_helps_on_a_skewed_log():
    model, rng = systems.garnet(8, 3), np.random.default_rng(0)
    log = trajectories(model, np.tile([0.85, 0.1, 0.05], (8, 1)), 10**6, rng)
    losses = []
    for reweight in (False, True):
        learner = DiscountedSPD(8, 3, 0.7, reweight=reweight)
        learner.learn_many(log)
        losses.append(mdp.suboptimality(model, learner.policy(), 0.7))
    assert losses[1] < losses[0]


@pytest.mark.parametrize(
    ("row", "named"),
    [
        ((3, 0, 0, 0.5), "state"),
        ((0, -1, 0, 0.5), "action"),
        ((0, 0, "x", 0.5), "next_state"),
        ((0, 0, 0, 1.5), "reward"),
        ((0, 0, 0, 1, True), "done"),
    ],
)
@pytest.mark.parametrize(("kind", "setting"), BOTH)
def test_what_is_out_of_range_is_named(kind, setting, row, named):
    learner = kind(3, 2, **setting)
    with pytest.raises(ValueError, match=named):
        learner.learn_one(row)
    with pytest.raises(ValueError, match=f"row 1: {named}"):
        learner.learn_many([(0, 0, 0, 0.5), row])
    assert learner.transitions == 0


@pytest.mark.parametrize(("kind", "setting"), BOTH)
def test_they_can_be_saved(kind, setting, tmp_path):
    learner = kind(3, 2, **setting).train(systems.garnet(3, 2), 500)
    learner.save(tmp_path / "learner")
    copy = kind.load(tmp_path / "learner")
    for each in (learner, copy):
        each.learn_one((1, 1, 2, 0.5))
    assert np.array_equal(copy.average_dual, learner.average_dual)
    with pytest.raises(ValueError, match="classic"):
        SPD.load(tmp_path / "learner")
