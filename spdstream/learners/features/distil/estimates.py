"""What a fit says about each row of its sample: all that the rules are made from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spdstream.data.frame import Frame
from spdstream.learners.features.distil.boosting import Stacked, bootstrap_errors, stacked_advantage
from spdstream.learners.features.distil.planning import CapPlan
from spdstream.learners.features.encode.chunks import chunked, chunks
from spdstream.learners.features.encode.design import Design, centred
from spdstream.learners.features.estimate.fitted import FittedModel
from spdstream.learners.features.estimate.relevance import effect_gradients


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
    def of(
        cls, fit: FittedModel, states: Frame, rows: Design, tick: Callable[[], None], plan: CapPlan | None = None
    ) -> "Estimates":
        model, objective, config = fit.model, fit.objective, fit.config
        if model is None:
            blank = np.zeros(rows.propensity.shape)
            followed = np.eye(len(fit.actions))[rows.action] if fit.propensity.deterministic else blank
            fields = _most_relied_on([fit.propensity.reliance], config.tree_fields)
            return cls(rows.propensity + followed, blank, blank[:, 0], rows.weight, blank, blank[:, :, None], fields)
        predicted = fit.predict(rows)
        errors = np.empty((*predicted.advantage.shape, model.draws.shape[2]), np.float16)
        for part in chunks(len(rows)):
            drawn = model.posterior_errors(rows.point[part], rows.propensity[part], predicted.spread[part], config)
            errors[part] = drawn.clip(-6e4, 6e4)
        variance = (rows.taken(errors).astype(float) ** 2).mean(axis=1)
        td_error = fit.td_errors(rows, predicted)
        if plan:  # its rows have simulated pasts, and so no errors to learn from
            stacked = Stacked(predicted.advantage - centred(plan.prices, rows.propensity), 0.0, {})
            predicted = predicted._replace(
                value=predicted.value + plan.gain * rows.steps, density_ratio=1 + 0 * td_error
            )
        else:
            stacked = stacked_advantage(states, rows, predicted.advantage, variance, td_error, config, tick)
        bound, priced = predicted.bound._replace(advantage=stacked.advantage), stacked.advantage - objective.charge
        thompson = chunked(partial(_thompson, optimism=config.optimism), priced, errors)
        scores = _with_support(bound.scores(objective.caution), rows, bound.error.mean() + np.ptp(objective.charge))
        if stacked.weight:
            errors = (1 - stacked.weight) * errors + stacked.weight * bootstrap_errors(rows, td_error, errors.shape[2])
        fields = _most_relied_on([fit.propensity.reliance, _slopes(fit, rows), stacked.reliance], config.tree_fields)
        visits = rows.weight * predicted.density_ratio.clip(1e-3)
        return cls(scores, bound.advantage, predicted.value, visits, thompson, errors, fields)

    def anchored(self, shares: np.ndarray, rows: Design, fit: FittedModel) -> "Estimates":
        """With caution about leaving another policy, and not the log. Its `shares` are (rows, actions)."""

        def errors(drawn: np.ndarray, own: np.ndarray) -> np.ndarray:
            return np.sqrt(((drawn - np.einsum("na,nad->nd", own, drawn.astype(float))[:, None]) ** 2).mean(axis=2))

        error = fit.objective.caution * fit.config.anchored_caution * chunked(errors, self.posterior_errors, shares)
        margin = error.mean() + np.ptp(fit.objective.charge)
        return replace(self, scores=_with_support(self.advantage - error, rows, margin))


def _with_support(scores: np.ndarray, rows: Design, margin: float) -> np.ndarray:
    """An action without support scores below the rest. A barred one says nothing, as the next best is taken then."""
    floor = np.where(rows.supported, scores, np.inf).min(axis=1, keepdims=True) - margin
    return np.where(rows.supported | rows.barred, scores, np.minimum(scores, floor)).astype(float)


def _thompson(advantage: np.ndarray, errors: np.ndarray, optimism: float) -> np.ndarray:
    best = (advantage[:, :, None] + optimism * errors.astype(np.float32)).argmax(axis=1)
    return (best[:, None, :] == np.arange(advantage.shape[1])[:, None]).mean(axis=2)


def _slopes(fit: FittedModel, rows: Design) -> dict[str, float]:
    """Each field's share in how much the advantages vary."""
    assert fit.model is not None
    slopes = effect_gradients(fit.model, rows.point).diagonal() * rows.point.var(axis=0)
    shares: dict[str, float] = {}
    for field, slope in zip(fit.embedding.owners, (slopes / (slopes.sum() or 1)).tolist(), strict=False):
        shares[field] = shares.get(field, 0.0) + slope
    return shares


def _most_relied_on(reliances: list[dict[str, float]], most: int) -> list[str]:
    """Scores depend on a field only through the advantages or the logged behaviour."""
    shares = {field: sum(one.get(field, 0) for one in reliances) for reliance in reliances for field in reliance}
    ranked = sorted(shares, key=lambda field: -shares[field])[:most]
    return sorted(field for field in ranked if shares[field] > 0.003)
