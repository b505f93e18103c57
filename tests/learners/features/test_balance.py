"""The warning that the action seems to affect a field."""

import numpy as np
import pytest

from spdstream.data.frame import Frame
from spdstream.learners.features.diagnostics.notes import _affected_fields
from spdstream.learners.features.encode.dataset import Dataset


def randomized(rng, rows, actions, fields, steps, shift=0.0):
    """Each unit keeps its action and its fields for so many `steps`. The first action adds `shift` to a field."""
    action = np.unique(rng.integers(actions, size=rows // steps), return_inverse=True)[1]
    cells = rng.normal(size=(len(action), fields))
    cells[:, 0] += shift * (action == 0)
    cells[:, 1::2] = rng.poisson(0.5, cells[:, 1::2].shape)  # counts, whose largest values are rare
    state, action = Frame(tuple(map(str, range(fields))), cells.repeat(steps, axis=0), {}), action.repeat(steps)
    ones, unit = np.ones(rows), 1 + np.arange(rows) // steps
    return Dataset(tuple(range(action.max() + 1)), state, action, state, ones, ones > 0, ones, unit=unit)


@pytest.mark.parametrize(
    ("rows", "actions", "fields", "steps"),
    [(400, 2, 10, 1), (2000, 16, 6, 1), (1000, 100, 2, 1), (600, 8, 30, 1), (2000, 16, 4, 10)],
)
def test_at_most_one_clean_log_in_twenty_draws_it(rows, actions, fields, steps):
    rng = np.random.default_rng(0)
    assert sum(bool(_affected_fields(randomized(rng, rows, actions, fields, steps))) for _ in range(40)) <= 2


def test_a_field_that_one_of_sixteen_actions_moves_still_draws_it():
    (note,) = _affected_fields(randomized(np.random.default_rng(0), 8000, 16, 6, 1, shift=0.7))
    assert "affect the field '0'" in note
