"""Values that differ only by rounding give the policy that exact values give."""

import numpy as np
import pytest

from spdstream import FeatureSPD
from spdstream.data.limits import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.near_ties import without_near_ties

RNG = np.random.default_rng(0)
ROWS = 1500
ACTION, NOISY = RNG.choice(["prompt", "none"], ROWS), RNG.random(ROWS) < 0.5
SHARES, TENTHS = np.where(RNG.random(ROWS) < 0.3, 1.0, RNG.random(ROWS)), RNG.integers(0, 8, ROWS) / 10


def rows(share):
    reward = (ACTION[: len(share)] == "prompt") * (0.35 - share.clip(max=1).round(6))
    fields = {"share": share}
    return {"state": fields, "action": ACTION[: len(share)], "next_state": fields, "reward": reward}


def fitted(share):
    learner = FeatureSPD(gamma=0)
    learner.learn_many(rows(share))
    return learner.policy()


def test_the_two_largest_values_are_one_bit_apart():
    exact, noisy = fitted(SHARES), fitted(np.where(NOISY & (SHARES == 1), np.nextafter(1, 0), SHARES))
    assert len(exact.snapshot.states) > 1
    assert (noisy.snapshot.splits, noisy.snapshot.states) == (exact.snapshot.splits, exact.snapshot.states)


def test_a_value_just_above_a_threshold_goes_the_way_of_the_exact_one():
    exact, noisy = fitted(TENTHS), fitted(TENTHS + 6e-17 * NOISY)
    assert noisy.snapshot.states == exact.snapshot.states
    assert [noisy.best({"share": share}) for share in (0.3, 0.1 + 0.2, 0.4)] == ["prompt", "prompt", "none"]


@pytest.mark.parametrize(
    "values", [1.7e15 + np.arange(50), 1e12 + np.arange(50) / 100, np.arange(50) * 1e-20, np.array([0.1, 0.2, 1e18])]
)
def test_values_that_truly_differ_stay_apart(values):
    log = Dataset.of(to_raw_batch(rows(values), Limits()))
    assert without_near_ties(log).state.column("share").tolist() == values.tolist()
