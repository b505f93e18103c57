"""The online steps as a source of policies, and the limits that keep a learner's memory bounded."""

import numpy as np
import pytest

from spdstream import SPD, Limits, evaluate
from spdstream.learners.tabular import saddle
from spdstream.service.served import policy_change
from testbed.harness import largest_difference
from tests.samples import garnet_log, garnet_rows, learned


@pytest.mark.parametrize("horizon", [None, 6])
def test_no_time_gives_the_iterate_and_idle_steps_lead_it_to_the_solved_policy(horizon):
    learner = learned(garnet_log(3000), gamma=0.9, horizon=horizon)
    learner.learn_many(garnet_log(50, 1))
    rough = learner.policy(time_limit=0)
    for state in rough.states:
        assert rough.probabilities(state) == pytest.approx(learner.predict_proba_one(state), abs=1e-11)
        assert rough.value(state) == learner.value(state)
    assert not rough.converged and rough.snapshot.solve.bellman_residual > 1e-3 < rough.snapshot.solve.flow_residual
    while learner.refine(0.01):
        pass
    refined = learner.policy(time_limit=0)
    assert refined.snapshot.solve.bellman_residual < 1e-4 and largest_difference(refined, learner.policy()) < 0.01
    assert learner.policy(time_limit=0).snapshot.solve.flow_residual < 1e-5 and not learner.refine(1)


@pytest.mark.parametrize("horizon", [None, 6])
def test_a_solve_that_runs_out_of_time_is_no_worse_than_the_iterate_and_goes_on_later(horizon, monkeypatch):
    learner, whole = (learned(garnet_log(3000), gamma=0.99, horizon=horizon) for _ in range(2))
    expected, looks = whole.policy(), iter(range(10**9))
    monkeypatch.setattr(saddle.LinearSolver, "out_of_time", property(lambda solver: next(looks) % 2 == 1))
    policies = [learner.policy(time_limit=0), *(learner.policy(time_limit=9) for _ in range(60))]
    residuals = [policy.snapshot.solve.bellman_residual for policy in policies]
    assert not policies[1].converged and residuals[1] <= residuals[0] and (horizon or max(np.diff(residuals)) < 1e-9)
    assert min(largest_difference(policy, expected) for policy in policies) < 1e-6


def test_the_service_publishes_the_steps_and_takes_more_while_idle(start):
    server, rows = start("run", "--solve-seconds", 0, "--gamma", 0.9), garnet_rows(3000)
    server.post(rows)
    server.until(lambda: server.published(3000).snapshot.solve.bellman_residual < 1e-4)
    assert largest_difference(server.policy(), learned(rows, gamma=0.9).policy()) < 0.01


def test_pairs_times_the_horizon_have_a_limit_however_they_arrive():
    def learner(horizon=10):
        return SPD(horizon=horizon, limits=Limits(max_horizon_pairs=50))

    full, rows = learner(), [(state, action, 0, 1.0) for state in range(3) for action in range(2)]
    full.learn_many(rows[:5]), full.learn_one(rows[0]), full.learn_many(rows[:5] * 9)
    for attempt in (
        lambda: full.learn_one(rows[5]),
        lambda: full.learn_many(rows),
        lambda: full.learn_many([(0, 0, new, 1.0) for new in "abc"]),
        lambda: full.merge(learned(rows[5:], horizon=10)),
        lambda: learner(20).restore(full.dump()),
    ):
        with pytest.raises(ValueError, match="max_horizon_pairs"):
            attempt()
    assert (full.transitions, full.n_pairs, full.n_states) == (51, 5, 3)


def test_a_snapshot_follows_the_pairs_seen_however_many_actions_may_be_explored():
    def policy(states):
        return learned([(k, k, k, 1.0) for k in states], explore=0.2, actions=range(10_000)).policy()

    large = policy(range(2000))
    assert len(large.to_json()) < 6e6 and large.probabilities(7)[7] >= 0.8
    assert sum(large.probabilities(7).values()) == pytest.approx(1)
    assert len({action for entry in large.snapshot.states for action in entry.actions}) == 10_000
    assert policy_change(policy([0]), large) > 0.9
    assert evaluate(large, [(-k, 0, -k, k) for k in range(500)] * 9).lift == pytest.approx(0, abs=1e-6)
