"""The vectors that stand for actions."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from spdstream.data.labels import Label, label_number
from spdstream.learners.features.encode.matern import matern
from spdstream.learners.features.encode.parts import part_values

_SMOOTHEST = 12  # contrasts, of actions that are quantities
_OWN, _INTERACTION = 1.5, 0.3  # the least length of a part's own contrast, and the most of an interaction's
_LEAST_INTERACTIONS = 2


def action_codes(actions: Sequence[Label], room: int = 60) -> np.ndarray:
    """A row for each action. Quantities that are near get near codes, so that a price of 30 informs 40.

    Columns are orthogonal contrasts, the smoothest first, each as long as its effect is expected to be large. The
    interactions of parts take only the `room` that the parts' own columns leave.
    """
    if (places := part_values(tuple(actions))) is not None:
        return _of_parts(places, room)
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


def _of_parts(places: list[np.ndarray], room: int) -> np.ndarray:
    """Each part's contrasts side by side, and then what their effects do not add up to, with pairs of parts first."""
    size = len(places[0])
    likenesses = [values @ values.T for values in places]
    pairs = sum(one * other for one, other in combinations(likenesses, 2))
    left, blocks = np.eye(size) - 1 / size, []
    for likeness in (*sorted(likenesses, key=lambda one: -one.sum()), pairs + 2 * np.eye(size)):
        values, vectors = np.linalg.eigh(left @ likeness @ left)
        kept = np.flatnonzero(values > 1e-4)[::-1]
        left = left - vectors[:, kept] @ vectors[:, kept].T
        blocks.append(vectors[:, kept] * np.sqrt(values[kept]))
    interactions = blocks.pop()[:, : max(room - sum(block.shape[1] for block in blocks), _LEAST_INTERACTIONS)]
    interactions *= _INTERACTION / np.linalg.norm(interactions, axis=0).max(initial=1e-9)
    own = np.hstack(blocks)
    own /= np.linalg.norm(own, axis=0).min(initial=np.inf)
    return np.hstack([own * _OWN, interactions]).astype(np.float32)


def interactions_among(codes: np.ndarray) -> np.ndarray:
    """Which columns they are. Only a part's own contrasts are longer than 1."""
    is_short = np.linalg.norm(codes, axis=0) < _OWN - 0.01
    return is_short & ~is_short.all()
