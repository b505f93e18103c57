"""What every learner promises. In each of three states, action 1 pays 1 and action 0 nothing."""

import pickle

import numpy as np
import pytest
from river import checks

from spdstream import SPD, FeatureSPD, Policy
from spdstream.classic import DiscountedSPD, FiniteHorizonSPD

LEARNERS = {
    "table": lambda: SPD(gamma=0.5),
    "table with a horizon": lambda: SPD(horizon=2),
    "table by time": lambda: SPD(gamma=0.5, look_ahead=60),
    "fields": lambda: FeatureSPD(gamma=0.5),
    "classic": lambda: DiscountedSPD(3, 2, 0.5),
    "classic with a horizon": lambda: FiniteHorizonSPD(3, 2, 2),
}


@pytest.fixture(params=LEARNERS)
def learner(request):
    return LEARNERS[request.param]()


def state(learner, number):
    return {"level": number} if isinstance(learner, FeatureSPD) else number


def rows(learner, size=300):
    drawn = np.random.default_rng(0).integers([3, 2, 3], size=(size, 3)).tolist()
    return [(state(learner, i), a, state(learner, j), float(a)) for i, a, j in drawn]


def shares(learner):
    policy = learner.policy()
    return [policy.probabilities(state(learner, number)).get(1, 0) for number in range(3)]


def test_it_passes_rivers_checks_which_teach_it_nothing(learner):
    checks.check_estimator(learner)


def test_it_learns_the_better_action_one_row_at_a_time_as_from_a_batch(learner):
    together = learner.clone()
    together.learn_many(rows(learner))
    for row in rows(learner):
        learner.learn_one(row)
    assert learner.transitions == learner.policy().transitions == 300
    assert min(shares(learner)) > 0.6 and shares(learner) == pytest.approx(shares(together))
    for number in range(3):
        assert learner.predict_one(state(learner, number)) == 1
        assert sum(learner.predict_proba_one(state(learner, number)).values()) == pytest.approx(1)
    assert learner.n_states >= 1 and learner.n_pairs >= 2 and learner.clone().transitions == 0


@pytest.mark.parametrize("reward", [float("nan"), "much", None, 1e300])
def test_a_bad_row_is_named_and_refuses_its_batch(learner, reward):
    good, bad = rows(learner, 3), (state(learner, 0), 1, state(learner, 0), reward)
    learner.learn_many(good)
    with pytest.raises(ValueError, match="reward"):
        learner.learn_one(bad)
    with pytest.raises(ValueError, match=r"row 3: .*reward"):
        learner.learn_many([*good, bad])
    assert learner.transitions == 3


def test_a_saved_or_pickled_copy_goes_on_as_the_original_does(learner, tmp_path):
    first, second = rows(learner)[:200], rows(learner)[200:]
    for row in first:  # some of these still wait in a queue
        learner.learn_one(row)
    copies = [pickle.loads(pickle.dumps(learner))]
    learner.save(tmp_path / "learner")
    copies.append(type(learner).load(tmp_path / "learner"))
    for each in (learner, *copies):
        each.learn_many(second)
    for copy in copies:
        assert copy.transitions == 300 and copy._get_params() == learner._get_params()
        assert shares(copy) == pytest.approx(shares(learner))
    assert Policy.from_json(learner.policy().to_json()).best(state(learner, 0)) == 1


def test_it_refuses_the_file_of_another_kind(learner, tmp_path):
    for other in (make() for make in LEARNERS.values()):
        if type(other) is not type(learner):
            other.save(tmp_path / "other")
            with pytest.raises(ValueError, match="the stored learner is"):
                type(learner).load(tmp_path / "other")
