"""Two guards for a fit whose values have fed on their own extrapolation. Either alone is too weak."""

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.design import Design


def emphasis(rows: Design, advantage: np.ndarray, noise: np.ndarray, config: FitConfig) -> np.ndarray:
    """How much each row counts in the value step. `advantage` is (rows, actions), and `noise` δ's size by row.

    A row whose action was far from the best needs a large correction ρ, and whatever τ has wrong comes with it. The
    weight may depend on the action, as δ has a mean of 0 under every action.
    """
    loss = (np.where(rows.supported, advantage, -np.inf).max(axis=1, keepdims=True) - advantage).clip(0)
    by_action = 1 / (1 + (loss / (config.near_best * noise[:, None] + 1e-9)) ** 2) + config.least_emphasis
    return (rows.taken(by_action) / np.einsum("na,na->n", by_action, rows.recorded_propensity)).astype(np.float32)


def boundary_shrinkage(
    advantage: np.ndarray, inverse_tail_count: np.ndarray, usual_gain: float | None, config: FitConfig
) -> np.ndarray:
    """The part of each advantage that is not believed. `usual_gain` is the log's mean best one.

    Next to a cliff, such as a crash, a smooth fit rings: it finds a large gain just short of the drop. Standard errors
    do not show that. The gain raises the value there, which deepens the cliff, and so feeds itself.
    """
    if usual_gain is None:
        return np.zeros_like(advantage)
    odds = (config.ringing_rows * inverse_tail_count) ** 2
    return (odds / (1 + odds)).astype(np.float32)[:, None] * (advantage - config.believed_gains * usual_gain).clip(0)
