"""How much evidence it takes for a rule to claim a gain."""

from types import SimpleNamespace

import numpy as np
import pytest

from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.distil.distilling import _on_the_evidence

FIT = SimpleNamespace(objective=SimpleNamespace(caution=1.0), config=DEFAULT)


def judged(gains, on_trial):
    """Whether each rule claims a gain. The `gains` have independent errors of 1."""
    size = len(gains)
    usual, chosen = np.tile([1.0, 0.0], (size, 1)), np.tile([0.0, 1.0], (size, 1))
    rules = SimpleNamespace(size=size, kept=None, logged=100 * usual, means=lambda rows: rows, usual=lambda: usual)
    errors = chosen[:, :, None] * np.sqrt(size) * np.eye(size)[:, None]
    estimates = SimpleNamespace(advantage=chosen * np.array(gains)[:, None], posterior_errors=errors)
    return (~_on_the_evidence(FIT, rules, estimates, chosen, estimates.advantage, on_trial)[1]).tolist()


@pytest.mark.parametrize(
    ("gains", "on_trial", "otherwise"),
    [
        pytest.param([1.6] * 4, [True] * 4, [True] * 4, id="3.2 errors in all"),
        pytest.param([0.8] * 4, [True] * 4, [False] * 4, id="1.6 errors in all"),
        pytest.param([0.4] * 4, [False] * 4, [False] * 4, id="0.8 errors in all"),
        pytest.param([2.1, 1.5, -1, -1], [True, True, False, False], [True, False, False, False], id="each alone"),
    ],
)
def test_a_claim_takes_less_evidence_where_an_experiment_will_judge_it(gains, on_trial, otherwise):
    assert (judged(gains, True), judged(gains, False)) == (on_trial, otherwise)
