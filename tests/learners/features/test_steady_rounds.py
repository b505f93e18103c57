"""Which attempt at a round is kept, when the first one's errors have grown."""

from types import SimpleNamespace

import numpy as np
import pytest

from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.estimate import fitting
from spdstream.learners.features.estimate.fitted import Diverged
from spdstream.learners.features.estimate.fitting import _Errors, _steadiest_round
from spdstream.learners.features.estimate.lower_bound import Objective
from spdstream.learners.features.estimate.policy_iteration import Round
from spdstream.learners.features.estimate.steadying import boundary_shrinkage
from testbed.systems import raw_logs, worlds

ROWS = SimpleNamespace(point=np.zeros((2, 1)), reward=np.array([-1.0, 1.0]))
OBJECTIVE = Objective(0.9, 1.0, np.zeros(2), np.zeros((0, 2)))


def kept(attempts):
    """`attempts` gives each ridge's size of errors and spread of values. The last round's errors had the size 1."""

    def run(ridge, steadied):
        error, spread = attempts[ridge]
        phi = SimpleNamespace(all_times=lambda points, w: np.array([-spread, spread]))
        return Round(SimpleNamespace(phi=phi, w=None, ridge=ridge), OBJECTIVE, np.array([error]))

    return _steadiest_round(run, ROWS, _Errors(1, 2.05), 1.0, DEFAULT).model.ridge


@pytest.mark.parametrize(
    ("attempts", "ridge"),
    [
        pytest.param({1: (1.03, 5)}, 1, id="steady errors need no second attempt"),
        pytest.param({1: (1.5, 6), 30: (0.9, 5)}, 30, id="a heavier ridge calms it"),
        pytest.param({1: (1.2, 5), 30: (0.9, 1)}, 1, id="a value that is merely flatter is no cure"),
        pytest.param({1: (1.0, 500), 30: (9, 5), 1000: (1.5, 4)}, 1000, id="out of the box, then far too wrong"),
    ],
)
def test_the_attempt_that_is_kept(attempts, ridge):
    assert kept(attempts) == ridge


def test_a_round_whose_errors_stay_doubled_is_given_up():
    with pytest.raises(Diverged, match="its errors grew"):
        kept(dict.fromkeys((1, 30, 1000), (3, 5)))


def test_a_first_round_that_runs_away_within_the_box_is_tried_again_and_the_rest_are_steadied(monkeypatch):
    run_round, ridges = fitting.run_round, []

    def running_away(rows, setup, objective, start, ridge, steadied):
        ridges.append((ridge, steadied))
        found = run_round(rows, setup, objective, start, ridge, steadied)
        return found._replace(error=60 * found.error) if len(ridges) == 1 else found

    monkeypatch.setattr(fitting, "run_round", running_away)
    raw_logs.learned(world := worlds.maintenance(), world.log(2000, 0)).policy()
    assert ridges[:3] == [(1, False), (30, True), (1, True)]


def test_innovations_that_have_held_are_not_given_up_for_one_round_that_runs_away():
    world = worlds.battery()
    learner = raw_logs.learned(world, world.log(10_000, 0))
    assert raw_logs.gap_left(world, learner.policy()) < 0.15  # 0.21 without them
    assert learner._refitter.fit.model.innovations is not None


def test_a_steadied_fit_believes_no_unusual_gain_at_the_edge():
    advantage, beyond = np.array([[9.0, 1.0]] * 3), np.array([1, 150, 1e6])
    believed = advantage - boundary_shrinkage(advantage, 1 / beyond, 1.0, DEFAULT)
    assert believed == pytest.approx(np.array([[2, 1], [5.5, 1], [9, 1]]), abs=0.01)
