import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdstream import SPD, Limits, Policy, Transition
from spdstream.mdp import optimal_values, solve_lp, systems
from testbed import baselines
from testbed.harness import largest_difference
from testbed.systems import problems
from tests.samples import counted_model, garnet_log, garnet_rows, learned, rows_of

ROWS = st.lists(
    st.tuples(st.integers(0, 4), st.sampled_from("abc"), st.integers(0, 5), st.integers(-5, 5)), min_size=1, max_size=60
)


def test_a_clone_keeps_the_settings():
    assert SPD(gamma=0.5, explore=0.1).clone()._get_params()["explore"] == 0.1


@pytest.mark.parametrize(("states", "gamma"), [(8, 0.5), (30, 0.95), (30, 0.999), (260, 0.99)])
def test_without_caution_values_and_occupancies_are_those_of_the_lp(states, gamma):
    log = garnet_log(states * 150, model=systems.garnet(states, 3))
    log["reward"] += np.random.default_rng(1).normal(size=len(log["reward"]))
    model, start = counted_model(log, states, 3)
    exact, learner = solve_lp(model, gamma, weights=start), learned(log, gamma=gamma, caution=0)
    policy = learner.policy()
    assert [policy.value(state) for state in range(states)] == pytest.approx(exact.values, rel=1e-7)
    occupancy = [[learner.occupancy(state)[action] for action in range(3)] for state in range(states)]
    assert np.array(occupancy) == pytest.approx(exact.occupancy, rel=1e-6, abs=1e-8)
    assert policy.snapshot.solve.duality_gap < 1e-6


@pytest.mark.parametrize("gamma", [None, 0.8])
def test_without_caution_a_horizon_is_backward_induction(gamma):
    log = garnet_log(3000)
    expected = optimal_values(counted_model(log, 12, 3)[0], gamma, 6)
    policy = Policy.from_json(learned(log, gamma=gamma, horizon=6, caution=0).policy().to_json())
    assert np.array([[policy.value(s, period=h) for s in range(12)] for h in range(6)]) == pytest.approx(expected)
    with pytest.raises(ValueError, match="period"):
        policy.best(0, period=6)


def test_one_step_moves_both_the_value_and_the_occupancy():
    learner = SPD(gamma=0.5, caution=0)
    assert learner.learn_one(("a", "go", "b", 4.0)) is None
    assert (learner.value("a"), learner.occupancy("a")) == (4, {"go": 1})
    learner.learn_one(Transition("b", "stop", None, 2.0, True))
    assert (learner.value("b"), learner.occupancy("b")) == (2, {"stop": 0.5 + 0.5})
    learner.learn_one(("a", "go", "b", 4.0))
    assert learner.value("a") == 4 + 0.5 * 2


@pytest.mark.parametrize("horizon", [None, 4])
def test_single_steps_alone_approach_the_solved_policy(horizon):
    learner = SPD(gamma=0.8, horizon=horizon)
    for row in garnet_rows(40_000):
        learner.learn_one(row)
    values, actions = ([read(state) for state in range(12)] for read in (learner.value, learner.predict_one))
    flow = sum(sum(learner.occupancy(state).values()) for state in range(12))
    policy = learner.policy()
    assert values == pytest.approx([learner.value(state) for state in range(12)], rel=0.01)
    assert sum(action == policy.best(state) for state, action in enumerate(actions)) >= 11
    assert flow == pytest.approx(1 if horizon else 5, rel=0.05)


@given(ROWS, st.randoms(use_true_random=False), st.sampled_from([0.5, 0.95]))
def test_order_batching_and_merging_do_not_matter(rows, chance, gamma):
    expected, shuffled, cut = learned(rows, gamma=gamma).policy(), chance.sample(rows, len(rows)), len(rows) // 2
    learner = SPD(gamma)
    for row in shuffled[:cut]:
        learner.learn_one(row)
    learner.policy()
    policy = learner.merge(learned(shuffled[cut:], gamma=gamma)).policy()
    assert policy.transitions == len(rows)
    assert largest_difference(policy, expected) < 1e-6


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1000), (3, -50)])
@pytest.mark.parametrize("size", [40, 2000])
def test_the_scale_and_origin_of_rewards_do_not_matter(scale, shift, size):
    log = garnet_log(size)
    moved = learned(log | {"reward": log["reward"] * scale + shift}).policy()
    assert largest_difference(moved, learned(log).policy()) < 1e-5


def test_the_solver_converges_on_thin_logs_at_any_discount():
    for seed in range(250):
        rng = np.random.default_rng(seed)
        model = systems.garnet(int(rng.integers(2, 25)), int(rng.integers(1, 5)), int(rng.integers(1, 4)), seed)
        log = garnet_log(int(rng.integers(3, 5 * model.rewards.size + 4)), seed, model)
        assert learned(log, gamma=rng.choice([0.99, 0.999, 0.9999])).policy().converged, seed


def test_a_weighted_row_equals_its_single_rows():
    frame = pd.DataFrame(garnet_log(2000))
    groups = frame.groupby(["state", "action", "next_state"])["reward"]
    weighted = groups.agg(count="size", reward="mean", reward_variance=lambda r: r.var(ddof=0)).reset_index()
    policy = learned(weighted).policy()
    assert policy.transitions == 2000
    assert largest_difference(policy, learned(frame).policy()) < 1e-9


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, rows_of, lambda log: iter(rows_of(log))])
def test_every_form_of_rows_gives_the_same_policy(form):
    log = garnet_log(500)
    log["action"] = np.array(["x", "y", "z"])[log["action"]]
    assert learned(form(log)).policy().snapshot.states == learned(log).policy().snapshot.states


def test_spellings_of_a_label_are_one_and_shown_as_first_seen():
    learner = SPD()
    for state in ("3", 3, 3.0, np.int64(3), "007", 7, "1e3", "\xe9", "e\u0301", (1, "2"), ["1", 2.0]):
        learner.learn_one((state, "a", None, 1, True))
    visits = {entry.state: entry.visits for entry in learner.policy().snapshot.states}
    assert visits == {"3": 4, 7: 1, "007": 1, "1e3": 1, "\xe9": 2, (1, "2"): 2}


@pytest.mark.parametrize(
    ("row", "named"),
    [
        ((None, 0, 1, 1.0), "state"),
        ((0.5, 0, 1, 1.0), "state"),
        ((0, {}, 1, 1.0), "action"),
        ((0, 0, None, 1.0), "next_state"),
        ((0, 0, ((1,),), 1.0), "next_state"),
        ((0, 0, 1, float("nan")), "reward"),
        ((0, 0, 1, "1"), "reward"),
        ((0, 0, 1, 2e15), "max_reward"),
        ((0, 0, 1, 1.0, "maybe"), "done"),
        (("x" * 257, 0, 1, 1.0), "max_label_bytes"),
        ((50, 0, 51, 1.0), "max_states"),
        ((0, 0, 1), "a transition is"),
    ],
)
def test_a_bad_row_is_named_and_changes_nothing(row, named):
    learner = learned([(0, 0, 1, 1.0)], limits=Limits(max_states=3))
    for learn in (lambda: learner.learn_one(row), lambda: learner.learn_many([(0, "new", 1, 2.0), row])):
        with pytest.raises(ValueError, match=named):
            learn()
    assert (learner.transitions, learner.n_states, learner.predict_proba_one(0)) == (1, 2, {0: 1})


def test_a_state_only_arrived_at_is_average_at_first_and_terminal_after_five_times():
    rows = [("a", "go", "end", -1)] * 4
    assert learned(rows, gamma=0.5).policy().value("a") == pytest.approx(-2)
    policy = learned([*rows, rows[0]], gamma=0.5).policy()
    assert (policy.terminal_states, policy.value("a"), policy.value("end")) == (["end"], -1, 0)


def test_unlogged_actions_get_only_exploration_and_unseen_states_the_fallback():
    rows = [("a", "x", "a", 1)] * 30 + [("b", "y", "b", 9)] * 10
    policy = learned(rows).policy()
    assert policy.probabilities("a") == {"x": 1}
    assert policy.probabilities("new") == {"x": 0.75, "y": 0.25}
    assert policy.sample("new").fallback and not policy.sample("a").fallback
    exploring = learned(rows, explore=0.3, actions=["x", "y", "z"])
    for shares in (exploring.predict_proba_one("a"), exploring.policy().probabilities("a")):
        assert shares == pytest.approx({"x": 0.8, "y": 0.1, "z": 0.1})


def test_draws_follow_the_probabilities():
    policy = learned([("a", "x", "a", 1), ("a", "y", "a", 0)] * 50, explore=0.4, seed=1).policy()
    draws = [policy.sample("a") for _ in range(10_000)]
    assert np.mean([draw.action == "y" for draw in draws]) == pytest.approx(0.2, abs=0.015)
    assert {(draw.action, draw.probability) for draw in draws} == {("x", 0.8), ("y", 0.2)}
    assert policy.rounded().probabilities("a") == {"x": 1, "y": 0}


def test_a_full_successor_list_stays_unbiased():
    ends = [(state, "stay", state, state) for state in (1, 2, 3, 4)]
    rows = ends + [(0, "go", following, 0) for following in (4, 1, 2, 3) for _ in range(25)]
    values = [learned(rows, gamma=0.5, max_successors=2, seed=seed).policy().value(0) for seed in range(300)]
    assert np.mean(values) == pytest.approx(2.5, abs=0.1) and np.std(values) > 0.1


def test_a_half_life_halves_old_evidence_even_past_the_range_of_a_float():
    learner = SPD(gamma=0, half_life=100)
    learner.learn_many([("a", "x", "a", 0)] * 200_000)
    learner.learn_many({"state": ["a"], "action": ["x"], "next_state": ["a"], "reward": [1], "count": [100]})
    assert learner.policy().value("a") == pytest.approx(0.5)


@pytest.mark.parametrize("settings", [{}, {"horizon": 3}, {"half_life": 300, "max_successors": 2}])
def test_a_saved_or_pickled_learner_goes_on_as_the_original(tmp_path, settings):
    learner = learned([((s, "é"), a, (j, "é"), r) for s, a, j, r in garnet_rows(500)], **settings)
    learner.save(tmp_path / "learner")
    copies = [learner, SPD.load(tmp_path / "learner"), pickle.loads(pickle.dumps(learner))]
    for copy in copies:
        for s, a, j, r in garnet_rows(300, seed=1):
            copy.learn_one(((s, "é"), a, (j, "é"), r))
    assert len({copy.value((3, "é")) for copy in copies}) == 1
    assert len({copy.policy().snapshot.states for copy in copies}) == 1


def test_a_time_limit_stops_early_and_says_so():
    learner = learned(garnet_log(50_000, model=systems.garnet(400, 4)), gamma=0.999)
    assert not learner.policy(time_limit=0).converged
    assert learner.policy(time_limit=60).converged


def test_caution_beats_both_peers_on_a_thin_log():
    problem, regrets = problems.Problem("", systems.garnet(100, 8, seed=5), 0.9), []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        log = problem.log(problem.logging_rule(rng), problem.size(30), rng)
        tuned = min(problem.regret(baselines.q_learning(problem, log, k)) for k in range(len(baselines.STEP_SIZES)))
        regrets.append(
            [
                problem.regret(baselines.spd(problem, log)),
                tuned,
                problem.regret(baselines.count_and_solve(problem, log)),
            ]
        )
    ours, *theirs = np.mean(regrets, axis=0)
    assert 1.3 * ours < min(theirs)
