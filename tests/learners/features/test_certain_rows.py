"""Logs of `decide`, in which most rows follow a rule with probability 1."""

from dataclasses import replace

import numpy as np
import pytest

from spdstream import FeatureSPD, Limits
from spdstream.data.columns import Coded
from spdstream.data.raw import to_raw_batch
from spdstream.data.transition import Offer
from tests.learners.features.shop import offers, share_of_gain


def decided(size, seed):
    """A tenth of the rows toss a coin, and the rest never give a coupon."""
    explores = np.arange(size) % 10 == 0
    drawn = [Offer(("coupon", "none"), chances, False) for chances in ((0.0, 1.0), (0.5, 0.5))]
    batch = to_raw_batch(offers(size, seed, explores / 2), Limits())
    return replace(batch, offer=Coded(drawn, explores.astype(np.int64)))


@pytest.fixture(scope="module")
def learner():
    learner = FeatureSPD(0)
    learner.learn_many(decided(40_000, 0))
    learner.policy()
    return learner


def test_a_fit_leaves_out_certain_rows_only_and_the_rules_still_count_them(learner):
    fit, log, policy = learner._refitter.fit, learner._sample.log(), learner.policy()
    kept = fit.thinned(log)
    assert np.count_nonzero(~kept.certain) == 4000 and np.count_nonzero(kept.certain) == pytest.approx(10_000, abs=1)
    assert fit.weighed(log).weight.sum() == pytest.approx(len(kept), abs=1)
    coupons, none = np.sum([entry.logged for entry in policy.snapshot.states], axis=0)
    assert coupons + none == 40_000 and coupons == pytest.approx(2000, rel=0.1)
    assert share_of_gain(policy) > 0.97


def test_the_share_survives_a_restart(learner):
    other = FeatureSPD(0)
    other.restore(learner.dump())
    assert other._refitter.fit.certain_share == pytest.approx(10_000 / 36_000)
