"""A service that is far behind its source reads first, and its policies claim only the rows that they rest on."""

import threading
from types import SimpleNamespace

import pytest

from spdstream import FeatureSPD
from spdstream.learners.features.online import refitting
from spdstream.service.feed import Feed
from spdstream.service.protocols import TopicPartition
from testbed.harness import wait_for
from tests.learners.features.shop import offers, share_of_gain


@pytest.fixture
def learner():
    live = FeatureSPD(0, sample_size=2000)
    live.never_wait()
    return live


@pytest.fixture
def fits(monkeypatch):
    """The size of each fit's sample. Fits wait while `allowed` is clear."""
    found, fit = SimpleNamespace(sizes=[], allowed=threading.Event()), refitting.fit_sample
    found.allowed.set()

    def counted(rows, *rest):
        found.sizes.append(len(rows))
        assert found.allowed.wait(60)
        return fit(rows, *rest)

    monkeypatch.setattr(refitting, "fit_sample", counted)
    return found


def test_a_flood_is_fitted_once_when_it_is_over_and_then_stepped_on(learner, fits):
    learner.expect_more(600)
    for seed in range(20):
        learner.learn_many(offers(500, seed))
    learner.expect_more(0)
    assert fits.sizes == [] and learner.busy
    first = wait_for(lambda: (policy := learner.policy(0.1)).transitions and policy)
    assert fits.sizes == [2000] and first.transitions == 10_000 and share_of_gain(first) > 0.9
    learner.catch_up()
    assert not learner.busy and learner._refitter.fit.model.growth > 4 and fits.sizes == [2000]


def test_a_flood_that_never_ends_still_gets_a_policy(learner, fits, monkeypatch):
    monkeypatch.setattr(refitting, "_LONGEST_DELAY", 0.0)
    learner.expect_more(600)
    learner.learn_many(offers(1500))
    assert wait_for(lambda: learner.policy(0.1).transitions) == 1500


def test_a_policy_does_not_claim_rows_that_were_shed_while_an_earlier_sample_was_fitted(learner, fits, monkeypatch):
    monkeypatch.setattr(refitting, "_BACKLOG_CELLS", 5000)
    fits.allowed.clear()
    learner.learn_many(offers(300))
    for seed in range(1, 20):
        learner.learn_many(offers(500, seed))
    learner.expect_more(600)
    fits.allowed.set()
    assert wait_for(lambda: learner.policy(0.1).transitions) == 300


@pytest.mark.parametrize(
    "lags, flooded", [([900, 40_000, 0], [False] * 3), ([900, 60_000, 900, 0, 900], [False, True, True, False, False])]
)
def test_a_flood_begins_far_behind_and_lasts_until_all_is_read(lags, flooded):
    stream, told, unread = TopicPartition("steps", 0), [], {}
    source = SimpleNamespace(poll=lambda: [SimpleNamespace(stream=stream)], lag=lambda _: unread, pause=lambda _: None)
    training = SimpleNamespace(learner=SimpleNamespace(expect_more=told.append))
    feed, found = Feed(SimpleNamespace(positions={}, take=lambda *_: None, training=training), [source]), []
    for unread[stream] in lags:
        feed.take_one_run()
        found.append(told[-1] > 0)
    assert found == flooded
