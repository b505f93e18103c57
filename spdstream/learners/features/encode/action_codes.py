"""The vectors that stand for actions."""

from collections.abc import Sequence

import numpy as np

from spdstream.data.labels import Label, label_number
from spdstream.learners.features.encode.matern import matern

_SMOOTHEST = 12  # contrasts, of actions that are quantities


def action_codes(actions: Sequence[Label]) -> np.ndarray:
    """A row for each action. Quantities that are near get near codes, so that a price of 30 informs 40.

    Columns are orthogonal contrasts, the smoothest first, each as long as its effect is expected to be large.
    """
    size, numbers = len(actions), np.array([label_number(action) for action in actions], float)
    likeness = np.eye(size)
    if ordered := size > 2 and np.isfinite(numbers).all() and np.ptp(numbers) > 0:
        ranks = np.argsort(np.argsort(numbers)) / (size - 1)
        places = (ranks + (numbers - numbers.min()) / np.ptp(numbers)) / 2
        likeness = matern(np.sqrt(3) * np.abs(places[:, None] - places) / 0.8) + 0.02 * likeness
    centring = np.eye(size) - 1 / size
    values, vectors = np.linalg.eigh(centring @ likeness @ centring)
    codes = (vectors[:, :0:-1] * np.sqrt(values[:0:-1] / (values.max() or 1))).astype(np.float32)
    return codes[:, :_SMOOTHEST] if ordered else codes
