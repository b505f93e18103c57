import pickle
from dataclasses import replace

import numpy as np
import pytest

from spdstream import SPD, Limits
from spdstream.data.batch import to_batch
from spdstream.data.columns import Coded
from spdstream.data.transition import Offer
from spdstream.policy.allowed import Terms, explored


def explorers(rows, state, period=0, **settings):
    learner = SPD(**settings)
    learner.explorers = True
    learner.learn_many(rows)
    entry = (policy := learner.policy()).entry(state, period)
    return explored(entry, entry.actions, policy.lookup.tried(entry), Terms.of(None, settings.get("actions")))


def noisy(state, action, mean, size, seed=0):
    rewards = np.random.default_rng(seed).normal(size=size)
    return [(state, action, None, reward, True) for reward in (rewards - rewards.mean() + mean).tolist()]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_explorers_try_what_may_be_best_and_not_what_is_known(scale):
    rows = noisy("a", "usual", 1, 2000) + noisy("a", "doubtful", 0.8, 10) + noisy("a", "hopeless", -4, 10)
    shares = explorers([(*row[:3], row[3] * scale, True) for row in rows], "a")
    assert shares["doubtful"] > 0.8 and shares["hopeless"] > 0.03


@pytest.mark.parametrize("settings", [{"gamma": 0.9}, {"horizon": 3}])
def test_explorers_take_a_dull_step_towards_a_state_in_doubt(settings):
    rows = [("start", "left", "known", 0, False), ("start", "right", "unsure", 0, False)] * 1000
    rows += noisy("known", "left", 2, 2000) + noisy("known", "right", 0, 2000)
    rows += noisy("unsure", "left", 1, 2000) + noisy("unsure", "right", 0.9, 5)
    assert explorers(rows, "start", **settings)["right"] > 0.8


def test_an_untried_action_comes_first_even_before_any_reward():
    assert explorers([("a", "usual", "a", 0)] * 50, "a", actions=["usual", "new"])["new"] > 0.8


def test_a_state_whose_other_action_is_never_allowed_stops_drawing_explorers():
    def towards_it(visits):
        rows = [("start", "left", "narrow", 0, False), ("start", "right", "unsure", 0, False)] * 1000
        rows += noisy("narrow", "left", 1, visits) + noisy("unsure", "left", 1, 500) + noisy("unsure", "right", 1, 10)
        return explorers(rows, "start")["left"]

    assert towards_it(10) > 0.8 and towards_it(5000) < 0.2


def heading_left(visits, allowed_on_the_left):
    """Two wings are alike, but "jump" was tried only on the right. Returns the explorers' share that goes left."""
    rows = [("hall", side, side, 0.0) for side in ("left", "right")] + [("right", "jump", "hall", 0.0)]
    rows += [("hall", "jump", "hall", 0.0), *((side, "back", "hall", 1.0) for side in ("left", "right"))]
    lists = {"hall": ("left", "right", "jump"), "right": ("back", "jump"), "left": allowed_on_the_left}
    offers = [Offer(actions, (1 / len(actions),) * len(actions), True) for actions in lists.values()]
    batch, learner = to_batch(rows * visits, Limits()), SPD(gamma=0.9)
    learner.learn_many(replace(batch, offer=Coded(offers, np.array([*map(list(lists).index, batch.state.tolist())]))))
    learner = SPD(gamma=0.9).merge(pickle.loads(pickle.dumps(learner)))
    learner.explorers = True
    entry = learner.policy().entry("hall")
    return entry.optimistic[entry.actions.index("left")]


@pytest.mark.parametrize("visits", [10, 5000])
def test_explorers_head_for_an_action_that_was_on_offer_but_not_for_one_that_was_barred(visits):
    assert heading_left(visits, ("back", "jump")) > 0.95 and heading_left(visits, ("back",)) < 0.55
