"""What a fit says about each row of its sample: all that the rules are made from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spdstream.data.frame import Frame
from spdstream.learners.features.distil.boosting import bootstrap_errors, stacked_advantage
from spdstream.learners.features.encode.design import Design, chunks
from spdstream.learners.features.estimate.fitting import FittedModel
from spdstream.learners.features.estimate.relevance import effect_gradients

_MOST_FIELDS = 30
_OPTIMISM = 2.0  # standard errors


@dataclass(frozen=True)
class Estimates:
    """In the model's units.

    scores             (rows, actions)          the advantage less the caution, and low where it has no support
    advantage          (rows, actions)
    value              (rows,)
    visits             (rows,)                  how often the policy is there
    thompson           (rows, actions)          how often each action is the best under optimistic draws
    posterior_errors   (rows, actions, draws)   of the advantage

    `fields` are those that the scores depend on.
    """

    scores: np.ndarray
    advantage: np.ndarray
    value: np.ndarray
    visits: np.ndarray
    thompson: np.ndarray
    posterior_errors: np.ndarray
    fields: list[str]

    @classmethod
    def of(cls, fit: FittedModel, states: Frame, rows: Design, tick: Callable[[], None]) -> "Estimates":
        if (model := fit.model) is None:
            blank, fields = np.zeros(rows.propensity.shape), _most_relied_on(fit.behaviour.reliance)
            followed = np.eye(len(fit.actions))[rows.action] if fit.behaviour.deterministic else blank
            return cls(rows.propensity + followed, blank, blank[:, 0], rows.weight, blank, blank[:, :, None], fields)
        view, objective = model.view(rows.point, rows.propensity), fit.objective
        errors = np.empty((*view.advantage.shape, model.draws.shape[2]), np.float16)
        for part in chunks(len(rows)):
            drawn = model.posterior_errors(rows.point[part], rows.propensity[part], view.spread[part])
            errors[part] = drawn.clip(-6e4, 6e4)
        variance, td_error = (
            (rows.taken(errors).astype(float) ** 2).mean(axis=1),
            model.errors(rows, view, objective)[1],
        )
        advantage, weight, of_trees = stacked_advantage(states, rows, view.advantage, variance, td_error, tick)
        margin = view.error.mean() + np.ptp(objective.charge)
        thompson = np.concatenate([_thompson(advantage[p] - objective.charge, errors[p]) for p in chunks(len(rows))])
        advantage = advantage - view.overshoot
        scores = _with_support(advantage - objective.caution * view.error, rows, margin)
        if weight:
            errors = (1 - weight) * errors + weight * bootstrap_errors(rows, td_error, errors.shape[2])
        fields = _most_relied_on(fit.behaviour.reliance, _slopes(fit, rows), of_trees)
        return cls(scores, advantage, view.value, rows.weight * view.density_ratio.clip(1e-3), thompson, errors, fields)


def _with_support(scores: np.ndarray, rows: Design, margin: float) -> np.ndarray:
    """An action without support scores below the rest. A barred one says nothing, as the next best is taken then."""
    floor = np.where(rows.supported, scores, np.inf).min(axis=1, keepdims=True) - margin
    return np.where(rows.supported | rows.barred, scores, np.minimum(scores, floor)).astype(float)


def _thompson(advantage: np.ndarray, errors: np.ndarray) -> np.ndarray:
    best = (advantage[:, :, None] + _OPTIMISM * errors.astype(np.float32)).argmax(axis=1)
    return (best[:, None, :] == np.arange(advantage.shape[1])[:, None]).mean(axis=2)


def _slopes(fit: FittedModel, rows: Design) -> dict[str, float]:
    """Each field's share in how much the advantages vary."""
    assert fit.model is not None
    slopes = effect_gradients(fit.model, rows.point).diagonal() * rows.point.var(axis=0)
    shares: dict[str, float] = {}
    for field, slope in zip(fit.embedding.owners, (slopes / (slopes.sum() or 1)).tolist(), strict=False):
        shares[field] = shares.get(field, 0.0) + slope
    return shares


def _most_relied_on(*reliances: dict[str, float]) -> list[str]:
    """Scores depend on a field only through the advantages or the logged behaviour."""
    shares = {field: sum(one.get(field, 0) for one in reliances) for reliance in reliances for field in reliance}
    ranked = sorted(shares, key=lambda field: -shares[field])[:_MOST_FIELDS]
    return sorted(field for field in ranked if shares[field] > 0.003)
