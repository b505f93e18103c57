"""Tests whether the fields are the whole state. If they are, a unit's past says nothing more about its errors δ."""

from collections.abc import Callable

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.design import crossed
from spdstream.policy.memory import is_about_actions

_MOST_CODES = 4


def shows_hidden_state(
    error: np.ndarray,
    past: np.ndarray,
    names: tuple[str, ...],
    action_residual: np.ndarray,
    advantage: np.ndarray,
    beyond_the_fields: Callable[[np.ndarray], np.ndarray],
    config: FitConfig,
) -> bool:
    """`past` is (rows, names), and `advantage` that of each row's action.

    `beyond_the_fields` takes off some columns what the fields foretell of them. Without that, whatever the fit has got
    wrong about a state would pass for an effect of the way there. There are three signs, and each must be both sure
    and large: the past explains δ; earlier actions move it; or the past changes what an action does.
    """
    scaled = (past - past.mean(axis=0)) / (past.std(axis=0) + 1e-12)
    left = beyond_the_fields(np.column_stack([error, scaled]).astype(np.float32)).astype(float)
    error, past = left[:, 0], left[:, 1:]
    least_effect = config.hidden_effect * float(np.sqrt(np.mean(advantage**2)))

    def is_moved_by(columns: np.ndarray, least: float) -> bool:
        moments = error @ columns
        is_sure = moments**2 > config.hidden_z**2 * (error**2 @ columns**2)
        return bool((is_sure & (moments**2 > least**2 * len(error) * (columns**2).sum(axis=0))).any())

    explained = past @ np.linalg.solve(past.T @ past + np.eye(len(names)), error @ past)
    share = explained.var() / (error.var() + 1e-12) - len(names) / len(error)
    return (
        (share > config.hidden_share and error.std() > least_effect and is_moved_by(past, 0.0))
        or is_moved_by(past[:, list(map(is_about_actions, names))], least_effect)
        or is_moved_by(crossed(action_residual[:, :_MOST_CODES], past), least_effect)
    )
