"""How much a row counts in the value step, by how far its action was from the best."""

from dataclasses import replace

import numpy as np
import pytest

from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.estimate.lower_bound import LowerBound, Objective
from spdstream.learners.features.estimate.model import Prediction, emphasis

FREE = Objective(0.9, 1.0, np.zeros(3), np.zeros((0, 3)))
CHANCES = np.array([0.7, 0.2, 0.1])


def weights(error_size, objective=FREE, **changes):
    """Of three rows in one state, each with another action. Their advantages are 0, 1 and 2."""
    ones, chances, open_to = np.ones(3), np.tile(CHANCES, (3, 1)), np.ones((3, 3), bool)
    rows = Design(ones, np.arange(3), ones, ones, ones, ones, chances, chances, open_to, ~open_to)
    bound = LowerBound(np.tile([0.0, 1.0, 2.0], (3, 1)), 0 * chances, 0 * chances)
    predicted = Prediction(ones, ones, ones, bound)
    return emphasis(predicted, replace(rows, **changes), objective, error_size, DEFAULT)


@pytest.mark.parametrize("error_size", [0.0, 0.1, 1.0, 100.0, None])
def test_a_state_counts_as_much_as_before_whatever_the_noise(error_size):
    assert CHANCES @ weights(error_size) == pytest.approx(1)


def test_the_best_action_counts_most_unless_noise_outweighs_the_difference():
    assert weights(0.1)[2] > 10 * weights(0.1)[0]
    assert weights(100.0) == pytest.approx(1, abs=0.01)


def test_best_means_after_the_budgets_prices_and_among_the_actions_with_support():
    assert weights(0.1, FREE._replace(charge=np.array([0, 0, 5.0]))).argmax() == 1
    unsupported = weights(0.1, supported=np.tile([True, True, False], (3, 1)))
    assert unsupported[1] > 10 * unsupported[0]
