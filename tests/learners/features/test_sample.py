import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdstream import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.sample import Sample


def numbered(size, rare=0.01):
    state, action = {"row": np.arange(size)}, (np.random.default_rng(0).random(size) < rare).astype(int)
    rows = {"state": state, "action": action, "next_state": state, "reward": np.zeros(size)}
    return to_raw_batch(rows, Limits())


@settings(max_examples=20)
@given(st.randoms(use_true_random=False), st.integers(1, 40))
def test_the_sample_does_not_depend_on_order_or_batches(rng, parts):
    batch, whole, pieces = numbered(5000), Sample(200), Sample(200)
    whole.add(Dataset.of(batch), np.arange(5000))
    for rows in np.array_split(np.random.default_rng(rng.randrange(99)).permutation(5000), parts):
        pieces.add(Dataset.of(batch[rows]), rows)
    assert sorted(pieces.log().state.column("row")) == whole.log().state.column("row").tolist()
    assert len(whole.log()) == 200


def test_rare_actions_are_favoured_and_weighted_back():
    sample = Sample(4000)
    sample.add(Dataset.of(numbered(200_000)))
    log = sample.log()
    assert log.action.sum() == 500
    assert np.average(log.action, weights=log.weight) == pytest.approx(0.01, rel=0.15)


def test_weights_follow_the_half_life():
    sample = Sample(3000, half_life=5000)
    sample.add(Dataset.of(numbered(50_000, rare=0.5)))
    log = sample.log()
    assert np.average(log.state.column("row") >= 45_000, weights=log.weight) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("half_life", [None, 3000])
def test_turning_rows_away_early_changes_nothing(half_life):
    batch, whole, pieces = numbered(40_000, rare=0.002), Sample(400, half_life), Sample(400, half_life)
    whole.add(Dataset.of(batch))
    for start in range(0, len(batch), 500):
        pieces.add(Dataset.of(batch[start : start + 500]))
    assert pieces.log().state.column("row").tolist() == whole.log().state.column("row").tolist()
    assert pieces.log().weight.tolist() == whole.log().weight.tolist()
