"""A second opinion on one-step effects, by boosted trees. Real effects often come in steps, which smooth bases blur.

It is an R-learner (Nie and Wager, 2021): what the state leaves of the reward is regressed on what it leaves of the
action. The two opinions are stacked by how well each predicts rows that it has not seen.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spdstream.data.frame import Frame
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.design import Design, centred
from spdstream.learners.features.nuisance.propensity import Inputs

_FOLDS = 3
_SETTINGS = {
    "objective": "l2",
    "learning_rate": 0.05,
    "num_leaves": 8,
    "min_data_in_leaf": 50,
    "feature_fraction": 0.7,
    "bagging_fraction": 0.7,
    "bagging_freq": 1,
    "verbose": -1,
    "num_threads": 1,
    "deterministic": True,
    "force_row_wise": True,
}


class Stacked(NamedTuple):
    """`advantage` is (rows, actions), `weight` the trees' share in it, and `reliance` each field's part of that."""

    advantage: np.ndarray
    weight: float
    reliance: dict[str, float]


def stacked_advantage(
    states: Frame,
    rows: Design,
    advantage: np.ndarray,
    variance: np.ndarray,
    td_error: np.ndarray,
    config: FitConfig,
    tick: Callable[[], None],
) -> Stacked:
    """The model's `advantage`, moved towards the trees' where they clearly add to it. Rows must be in random order.

    `variance` is (rows,): the posterior variance of the taken action's advantage.
    """
    inputs, actions = Inputs.of(states), advantage.shape[1]
    suits = len(rows) >= config.boosting_rows and actions <= config.boosting_actions and not rows.discount.any()
    if not (config.boosting and suits and inputs.names):
        return Stacked(advantage, 0.0, {})
    residual = np.eye(actions)[rows.action] - rows.recorded_propensity
    own = np.einsum("na,na->n", residual, advantage)
    outcome, table = own + td_error, inputs(states)
    # Each action is set against the rest. Of two, one says it all.
    fits = [_effect(inputs, table, outcome, residual[:, a], rows.weight, tick) for a in range(actions)[actions == 2 :]]
    boosted, unseen = (_as_advantage([fit[part] for fit in fits], rows.propensity) for part in (0, 1))

    leverage = (variance / max(float(np.mean(td_error**2)), 1e-12)).clip(max=0.5)
    left_out = td_error / (1 - leverage)  # the model's error on a row that it had not seen
    addition = np.einsum("na,na->n", residual, unseen) - (outcome - left_out)
    scores = rows.weight * addition * left_out
    if not scores.sum() > config.boosting_z * np.sqrt(scores @ scores):
        return Stacked(advantage, 0.0, {})
    weight = min(float(scores.sum() / (rows.weight @ addition**2)), 1.0)
    gains = np.sum([fit[2] for fit in fits], axis=0)
    reliance = dict(zip(inputs.names, (weight * gains / (np.sum(gains) or 1)).tolist(), strict=True))
    return Stacked((advantage + weight * (boosted - advantage)).astype(np.float32), weight, reliance)


def bootstrap_errors(rows: Design, td_error: np.ndarray, draws: int) -> np.ndarray:
    """Trees have no posterior. The mean of these over any rows varies as those rows' measured advantage would.

    It is the wild bootstrap, as (rows, actions, draws).
    """
    propensity = rows.recorded_propensity
    noise = td_error[:, None] * (np.eye(propensity.shape[1])[rows.action] - propensity) / propensity.clip(0.02)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(rows), 1, draws))
    return noise.astype(np.float32)[:, :, None] * signs


def _effect(
    inputs: Inputs,
    table: np.ndarray,
    outcome: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    tick: Callable[[], None],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One action's effect by row: from all folds' trees, and from those that did not see it. Then each input's gain."""
    import lightgbm

    weight, target = weight * residual**2, outcome / np.where(np.abs(residual) < 1e-3, np.inf, residual)
    mean, fold = float(weight @ target / (weight.sum() or 1)), np.arange(len(table)) % _FOLDS
    categorical: Any = list(range(len(inputs.quantities), len(inputs.names)))
    data = lightgbm.Dataset(table, target - mean, weight=weight, categorical_feature=categorical)
    folds = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(_FOLDS)]
    callbacks: Any = [lightgbm.early_stopping(15, verbose=False), lambda _: tick()]
    found: Any = lightgbm.cv(_SETTINGS, data, 200, folds, callbacks=callbacks, return_cvbooster=True)["cvbooster"]
    rounds = max(found.best_iteration, 0) or None
    by_fold = mean + np.array([one.predict(table, num_iteration=rounds, num_threads=1) for one in found.boosters])
    gains = np.sum([one.feature_importance("gain", rounds) for one in found.boosters], axis=0)
    return by_fold.mean(axis=0), by_fold[fold, np.arange(len(table))], gains


def _as_advantage(effects: list[np.ndarray], propensity: np.ndarray) -> np.ndarray:
    """From each action's effect against the rest, to its advantage over the logged behaviour."""
    raw = np.column_stack([-effects[0], effects[0]] if len(effects) == 1 else effects) * (1 - propensity)
    return centred(raw, propensity)
