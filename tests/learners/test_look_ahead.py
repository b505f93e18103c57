"""A reminder costs 1 and brings a customer back in 5 days instead of 20. Each visit earns 10."""

import math
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from spdstream import SPD, Budget, FeatureSPD

DAY = 86_400
LOOK_AHEAD = 90 * DAY
BEST = 9 / (1 - 1 / (1 + 5 / 90))  # gaps are exponential, so the mean discount is 1 / (1 + gap / look-ahead)
both = pytest.mark.parametrize("kind", [SPD, FeatureSPD])


def visits(kind, rows=3000):
    rng = np.random.default_rng(0)
    remind = rng.random(rows) < 0.5
    state, following = ({"size": x} if kind is FeatureSPD else x for x in rng.integers(3, size=(2, rows)))
    elapsed = rng.exponential(np.where(remind, 5, 20)) * DAY
    action = np.where(remind, "remind", "none")
    return {"state": state, "action": action, "next_state": following, "reward": 10.0 - remind, "elapsed": elapsed}


def taught(kind, rows=None, **settings):
    learner = kind(**settings)
    learner.learn_many(rows or visits(kind))
    return learner


def answer(learner):
    policy, state = learner.policy(), {"size": 1} if isinstance(learner, FeatureSPD) else 1
    return policy.best(state), policy.value(state)


@both
def test_coming_back_sooner_is_worth_something_only_by_time(kind):
    assert answer(taught(kind))[0] == "none"
    learner = taught(kind, look_ahead=LOOK_AHEAD, caution=0)
    assert answer(learner) == ("remind", pytest.approx(BEST, rel=0.06))
    assert learner.policy().snapshot.learner["look_ahead"] == LOOK_AHEAD
    assert answer(pickle.loads(pickle.dumps(learner))) == ("remind", pytest.approx(answer(learner)[1]))


@both
@pytest.mark.parametrize("elapsed", [-LOOK_AHEAD * math.log(0.9), math.nan])
def test_a_regular_beat_and_an_unknown_time_are_a_discount_per_step(kind, elapsed):
    rows = visits(kind, 600) | {"elapsed": np.full(600, elapsed)}
    by_time = taught(kind, rows, gamma=0.9 if math.isnan(elapsed) else 0.5, look_ahead=LOOK_AHEAD)
    assert answer(by_time)[1] == pytest.approx(answer(taught(kind, rows, gamma=0.9))[1], rel=1e-4)


@both
@pytest.mark.parametrize("before, after", [(None, LOOK_AHEAD), (LOOK_AHEAD, None), (LOOK_AHEAD, 2 * LOOK_AHEAD)])
def test_a_stored_learner_opens_under_another_look_ahead(kind, before, after):
    learner = kind(look_ahead=after)
    learner.restore(taught(kind, visits(kind, 600), look_ahead=before).dump())
    assert answer(learner)[0] == ("remind" if before and after else "none")


def test_the_running_steps_budgets_and_merges_discount_by_time_too():
    learner = taught(SPD, look_ahead=LOOK_AHEAD, caution=0)
    while learner.refine(1):
        pass
    assert learner.value(1) == pytest.approx(answer(taught(SPD, look_ahead=LOOK_AHEAD, caution=0))[1], rel=1e-5)
    assert answer(SPD(look_ahead=LOOK_AHEAD, caution=0).merge(learner))[1] == pytest.approx(learner.value(1), rel=1e-5)
    capped = taught(SPD, look_ahead=LOOK_AHEAD, budgets=[Budget("reminders", {"remind": 1}, 0.25)]).policy()
    assert np.mean([capped.probabilities(size)["remind"] for size in range(3)]) == pytest.approx(0.25, abs=0.02)


def test_one_instant_return_is_not_an_endless_source_of_reward():
    learner = taught(SPD, look_ahead=LOOK_AHEAD)
    learner.learn_one({"state": 1, "action": "reload", "next_state": 1, "reward": 1.0, "elapsed": timedelta(0)})
    assert answer(learner) == ("remind", pytest.approx(BEST, rel=0.06))


def test_durations_are_read_as_seconds_and_bad_times_are_refused():
    rows = visits(SPD)
    frame = pd.DataFrame(rows | {"elapsed": pd.to_timedelta(rows["elapsed"], unit="s")})
    learner = SPD(look_ahead=LOOK_AHEAD)
    learner.learn_many(frame)
    assert answer(learner)[1] == pytest.approx(answer(taught(SPD, look_ahead=LOOK_AHEAD))[1])
    for bad, message in ((-1, "must not be negative"), ("soon", "must be a finite number")):
        row = {"state": 1, "action": "none", "next_state": 1, "reward": 0, "elapsed": bad}
        SPD().learn_one(row)  # without a look-ahead the column is not read
        with pytest.raises(ValueError, match=f"elapsed {message}"):
            learner.learn_one(row)
