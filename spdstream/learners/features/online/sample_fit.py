"""Fits everything to a sample, checks the result on rows that it has not seen, and carries the last fit over."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.action_codes import action_codes
from spdstream.learners.features.encode.bases import gradient_outer
from spdstream.learners.features.encode.chunks import chunked, chunks
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import Design, centred, crossed
from spdstream.learners.features.encode.embedding import Embedding
from spdstream.learners.features.encode.memory import Barring
from spdstream.learners.features.encode.retiring import passing_places
from spdstream.learners.features.estimate.fitted import Diverged, FittedModel, Progress, check_box
from spdstream.learners.features.estimate.fitting import fit_model
from spdstream.learners.features.estimate.lower_bound import Objective
from spdstream.learners.features.estimate.relevance import effect_gradients, moved_coordinates
from spdstream.learners.features.estimate.support import bounds_of
from spdstream.learners.features.nuisance.propensity import PropensityModel, has_overlap
from spdstream.learners.features.nuisance.ridge import Ridge
from spdstream.learners.features.online.steps import stepped
from spdstream.policy.memory import is_about_caps


def fit_sample(
    log: Dataset,
    objective: Objective,
    config: FitConfig,
    progress: Progress,
    earlier: FittedModel | None = None,
    barring: Barring | None = None,
) -> FittedModel:
    """The log's rows must be in random order. What `earlier` learned from rows beyond the sample is carried over."""
    propensity = PropensityModel.of(log, config, lambda: progress(0))
    scale = float(log.reward.std()) or float(np.abs(log.reward).max()) or 1.0
    embedding = Embedding.of(
        log.state.under(tuple(name for name in log.state.names if not is_about_caps(name))), config
    )
    fit = FittedModel(log.actions, embedding, propensity, scale, objective, float(log.weight.sum()), config=config)
    fit = replace(fit, barring=barring, passing=passing_places(log))
    if len(log) < config.least_rows or not has_overlap(log, propensity, config):
        return fit
    fit = replace(fit, certain_share=_certain_share(log, config))
    log = fit.thinned(log)
    rows = fit.rows(log)
    growth = 1.0
    if config.carry_over and earlier and earlier.model and earlier.actions == log.actions:
        growth = max(earlier.evidence * earlier.model.growth / fit.evidence, 1.0)
    try:
        fit = _with_model(fit, rows, progress, 1.0, growth)
    except (Diverged, np.linalg.LinAlgError):
        fit = _with_model(fit, rows, progress, 100.0, growth)
    fit = replace(fit, bounds=bounds_of(log.state, rows, embedding, _field_weights(fit, rows), config))
    return _carried_over(earlier, fit, log[:50_000], growth) if earlier and growth > 1.5 else fit


def _with_model(
    fit: FittedModel, rows: Design, progress: Progress, ridge_multiplier: float, growth: float
) -> FittedModel:
    """Some rows are kept back to check the result, and then learned by a step."""
    kept_back = min(len(rows) // 50, 1000)
    unseen, taught = rows[:kept_back], rows[kept_back:]
    codes = action_codes(fit.actions, fit.config.most_effects // max(2 * rows.point.shape[1], 10))
    last = fit_model(taught, codes, fit.objective, fit.config, progress, ridge_multiplier, growth, _read(fit))
    fit = replace(fit, objective=last.objective, model=last.model)
    fit = replace(fit, typical=_checked(fit, taught[:5000], unseen))
    return stepped(fit, unseen, 1.0)[0] if kept_back else fit


def _read(fit: FittedModel) -> list[int]:
    """The coordinates of the quantities that the old rule goes by."""
    reliance, owners = fit.propensity.reliance, fit.embedding.owners
    quantities = (field.name for field in fit.embedding.fields if field.is_quantity)
    return [owners.index(name) for name in quantities if reliance.get(name, 0) > fit.config.watched_reliance]


def _field_weights(fit: FittedModel, rows: Design) -> dict[str, float]:
    """Each field's shares in the old rule, in the value and in the advantages. Infinite if the action moves it."""
    model, shares = fit.model, np.zeros(rows.point.shape[1])
    assert model is not None
    for outer in (gradient_outer(model.phi, rows.point, [model.w]), effect_gradients(model, rows.point)):
        shares += outer.diagonal() / (outer.trace() or 1)
    shares[moved_coordinates(rows, model.codes, fit.config)] = np.inf
    weights = fit.propensity.reliance
    for field, share in zip(fit.embedding.owners, shares.tolist(), strict=False):
        weights[field] = weights.get(field, 0) + share
    return weights


def _certain_share(log: Dataset, config: FitConfig) -> float:
    """Certain actions teach no effect. Too many of them draw the bases and the value to where the old rule goes."""
    certain = int(np.count_nonzero(log.certain)) if config.thinning else 0
    return min(max(len(log) - certain, config.least_certain_rows) / max(certain, 1), 1.0)


def _checked(fit: FittedModel, taught: Design, unseen: Design) -> float:
    """The mean size of δ in spreads."""
    sizes = []
    for rows in (taught, unseen) if len(unseen) >= 50 else (taught,):
        predicted = fit.predict(rows)
        sizes.append(float(np.abs(fit.td_errors(rows, predicted) / predicted.spread).mean()))
        check_box(predicted.value, taught, fit.objective)
    if not sizes[-1] <= 5 * sizes[0] + 0.5:
        raise Diverged("it does not hold on rows that it has not seen")
    return sizes[0]


def _carried_over(earlier: FittedModel, fit: FittedModel, log: Dataset, growth: float) -> FittedModel:
    """Moves the new weights towards the earlier v and τ, by the earlier fit's share of the evidence."""
    new, rows = fit.model, fit.rows(log)
    assert new is not None
    before, now = earlier.predict(replace(rows, point=earlier.embedding(log.state))), fit.predict(rows)
    units, share = earlier.scale / fit.scale, 1 - 1 / growth
    w = new.w + share * _nearest([(chunked(new.phi, rows.point), units * before.value - now.value)])
    effects = chunked(lambda *row: new.psi.whitened(new.effects(*row)), rows.point, now.spread)
    action_residual = rows.action_residual(new.codes)
    target = rows.taken(centred(units * before.advantage - now.advantage, rows.recorded_propensity))
    pieces = ((crossed(action_residual[part], effects[part]), target[part]) for part in chunks(len(rows)))
    theta = new.theta + share * _nearest(pieces).reshape(new.theta.shape)
    carried = replace(fit, model=replace(new, w=w, theta=theta, growth=growth))
    predicted = carried.predict(rows)
    holds = np.abs(carried.td_errors(rows, predicted) / predicted.spread).mean() <= 1.3 * fit.typical + 1e-3
    return carried if holds else fit


def _nearest(pieces: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Least squares over pieces of a matrix and its target, which holds no noise but what the bases cannot express."""
    gram, moments, squares, size = np.zeros(1), np.zeros(1), 0.0, 0
    for matrix, target in pieces:
        gram = gram + matrix.T @ matrix
        moments = moments + matrix.T @ target.astype(np.float32)
        squares += float(target @ target)
        size += len(target)
    return Ridge(gram).fit(moments, 0.02 * squares / size + 1e-12)
