"""Keeps what is being served in place, until another action is better beyond noise."""

import numpy as np

from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.leaves import by_action, rule_places
from spdstream.policy.snapshot import Snapshot


def head_start(
    served: Snapshot | None, log: Dataset, rows: Design, scores: np.ndarray, errors: np.ndarray, size: float
) -> np.ndarray:
    """What to add to `scores` (rows, actions), so that a tie within `size` errors goes to the served action.

    Without it, one rule that must change takes every near tie with it. `errors` is (rows, actions, draws). Where
    decisions stand alone, they may be a bootstrap's, which say nothing of a single row.
    """
    lead = np.zeros(scores.shape)
    if served is None or not rows.discount.any():
        return lead
    places, each = rule_places(served.splits, log.state), np.arange(len(log))
    held = by_action(served.states, log.actions).argmax(axis=1)[places]
    counts = np.array([entry.gain is not None for entry in served.states])[places] & rows.supported[each, held]
    rival = np.where(np.arange(scores.shape[1]) == held[:, None], -np.inf, scores).argmax(axis=1)
    noise = (errors[each, rival].astype(np.float32) - errors[each, held]) ** 2
    lead[each, held] = size * counts * np.sqrt(noise.mean(axis=1))
    return lead


def unless_within_noise(
    chosen: np.ndarray, before: np.ndarray, stays: np.ndarray, scores: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The rules that `stays` marks keep their actions from `before`, unless the change gains a standard error."""
    noise = np.sqrt((np.einsum("ra,rad->rd", chosen - before, errors) ** 2).mean(axis=1))
    return np.where((stays & (((chosen - before) * scores).sum(axis=1) <= noise))[:, None], before, chosen)
