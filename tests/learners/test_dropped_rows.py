"""Rows that a learner has no room for are counted on every way in."""

import msgspec
import pytest

from spdstream import SPD, FeatureSPD, Limits
from spdstream.data.batch import to_batch
from spdstream.data.raw import to_raw_batch
from spdstream.service.training import Learned, Training


@pytest.fixture(params=[SPD, FeatureSPD])
def service(request):
    """A training with room for two actions, and 12 rows of which 4 take a third."""
    state, read = ("s", to_batch) if request.param is SPD else ({"x": 1}, to_raw_batch)
    batch = read([(state, action, state, 1.0) for action in ["a", "b", "secret"] * 4], Limits())
    return Training(lambda look_ahead: request.param(limits=Limits(max_actions=2))), batch


def test_ripe_rows_add_up_and_a_relearning_counts_anew(service, caplog):
    training, batch = service
    training.learn_ripe([batch[:2]], Learned())
    assert not training.dropped and not training.dropped_trouble
    training.learn_ripe([batch], Learned()), training.learn_ripe([batch], Learned())
    assert training.dropped == {"over_limit": 8} and "4 of the rows went unlearned" in caplog.text
    assert "8 of the rows" in training.dropped_trouble and "secret" not in training.dropped_trouble + caplog.text
    assert msgspec.json.decode(msgspec.json.encode(training.learned), type=Learned).dropped == 8
    for rows, dropped in ((batch, {"over_limit": 4}), (batch[:2], {})):
        training.begin_relearning(None)
        training.relearning.evidence.add(rows)
        training.end_relearning(Learned())
        assert training.dropped == dropped and bool(training.dropped_trouble) == bool(dropped)


def test_rows_from_outside_the_ledger_are_trouble_too(service):
    training, batch = service
    assert len(training.refusals(batch)) == 4 and "4 of the rows" in training.dropped_trouble
