"""Fits everything to a sample: the embedding, the logged behaviour, and then the model, in rounds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from spdstream.data.labels import Label
from spdstream.learners.features.encode.bases import action_codes, gradient_outer
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import Design, chunked, chunks, crossed
from spdstream.learners.features.encode.embedding import Embedding
from spdstream.learners.features.estimate.lower_bound import Edges
from spdstream.learners.features.estimate.model import LinearModel, Objective, View
from spdstream.learners.features.estimate.policy_iteration import Round, RoundSetup, WarmStart, run_round
from spdstream.learners.features.estimate.relevance import (
    effect_gradients,
    first_metrics,
    moved_coordinates,
    next_metrics,
)
from spdstream.learners.features.estimate.support import Bound, bounds_of
from spdstream.learners.features.nuisance.control_variates import Denoiser, Noise
from spdstream.learners.features.nuisance.propensity import PropensityModel
from spdstream.learners.features.nuisance.ridge import Ridge
from spdstream.runtime.allocator import release_freed_memory

Progress = Callable[[float], None]  # hears the share that is done, and may raise to stop the fit

LEAST_ROWS = 50
_ROUNDS, _EARLY_ROWS = 5, 25_000
_STEADY, _STEADY_DENOISED = 1.05, 1.2  # times the last round's errors; what innovations leave of them swings more
_MOST_EFFECTS = 900
_MOST_CELLS = 50_000_000  # rows times bumps
_LEAST_RANDOM_ACTIONS = 10
_LEAST_RELIANCE = 0.03
_LEAST_CERTAIN = 10_000  # rows


class Diverged(ArithmeticError):
    """A model's values or errors are out of all proportion."""


@dataclass(frozen=True)
class FittedModel:
    """What a sample of `evidence` rows taught. There is no `model` if its actions followed from its fields.

    The model's rewards are in units of `scale`. `typical` is the mean size of δ, in spreads. Of the rows whose action
    was certain beforehand, the model counts only `certain_share`. Beyond the `bounds`, it is not to be trusted.
    """

    STORED_AS: ClassVar = {"objective": "aims"}

    actions: tuple[Label, ...]
    embedding: Embedding
    behaviour: PropensityModel
    scale: float
    objective: Objective
    evidence: float
    model: LinearModel | None = None
    typical: float = 0.0
    certain_share: float = 1.0
    bounds: list[Bound] | None = None

    def thinned(self, log: Dataset) -> Dataset:
        """The log's rows must be in random order, and stay so."""
        if self.certain_share == 1:
            return log
        certain = log.certain
        return log[~certain | (np.diff(np.floor(np.cumsum(certain) * self.certain_share), prepend=0) > 0)]

    def weighed(self, log: Dataset) -> Dataset:
        """Like `thinned`, but every row stays and counts for less."""
        return replace(log, weight=log.weight * np.where(log.certain, self.certain_share, 1.0))

    def rows(self, log: Dataset) -> Design:
        return Design.of(
            replace(log, reward=log.reward / self.scale), self.embedding, self.behaviour, self.objective.discounting
        )


def fit_sample(
    log: Dataset, objective: Objective, progress: Progress, earlier: FittedModel | None = None
) -> FittedModel:
    """The log's rows must be in random order. What `earlier` learned from rows beyond the sample is carried over."""
    behaviour = PropensityModel.of(log, lambda: progress(0))
    scale = float(log.reward.std()) or float(np.abs(log.reward).max()) or 1.0
    fit = FittedModel(log.actions, Embedding.of(log.state), behaviour, scale, objective, float(log.weight.sum()))
    if len(log) < LEAST_ROWS or not has_overlap(log, behaviour):
        return fit
    fit = replace(fit, certain_share=_certain_share(log))
    log = fit.thinned(log)
    rows = fit.rows(log)
    carried = earlier if earlier and earlier.model and earlier.actions == log.actions else None
    growth = max(carried.evidence * carried.model.growth / fit.evidence, 1.0) if carried and carried.model else 1.0
    # Some rows are kept back to check the result, and then learned by a step.
    unseen, codes = min(len(rows) // 50, 1000), action_codes(log.actions)
    for ridge_multiplier in (1.0, 100.0):
        try:
            model, priced = fit_model(
                rows[unseen:], codes, objective, progress, ridge_multiplier, growth, denoise=True, read=_read(fit)
            )
            typical = _checked(model, rows[unseen:][:5000], rows[:unseen], priced)
            break
        except (Diverged, np.linalg.LinAlgError):
            if ridge_multiplier > 1:
                raise
    model = model.stepped(rows[:unseen], priced, 1.0)[0] if unseen else model
    fit = replace(fit, objective=priced, model=model, typical=typical)
    fit = replace(fit, bounds=bounds_of(log.state, rows, fit.embedding, _field_weights(fit, model, rows)))
    return _carried_over(carried, fit, log[:50_000], growth) if carried and growth > 1.5 else fit


def _read(fit: FittedModel) -> list[int]:
    """The coordinates of the quantities that the old rule goes by."""
    reliance, owners = fit.behaviour.reliance, fit.embedding.owners
    quantities = (field.name for field in fit.embedding.fields if field.is_quantity)
    return [owners.index(name) for name in quantities if reliance.get(name, 0) > _LEAST_RELIANCE]


def _field_weights(fit: FittedModel, model: LinearModel, rows: Design) -> dict[str, float]:
    """Each field's shares in the old rule, in the value and in the advantages. Infinite if the action moves it."""
    shares = np.zeros(rows.point.shape[1])
    for outer in (gradient_outer(model.phi, rows.point, [model.w]), effect_gradients(model, rows.point)):
        shares += outer.diagonal() / (outer.trace() or 1)
    shares[moved_coordinates(rows, model.codes)] = np.inf
    weights = fit.behaviour.reliance
    for field, share in zip(fit.embedding.owners, shares.tolist(), strict=False):
        weights[field] = weights.get(field, 0) + share
    return weights


def _certain_share(log: Dataset) -> float:
    """Certain actions teach no effect. Too many of them draw the bases and the value to where the old rule goes."""
    certain = int(np.count_nonzero(log.certain))
    return min(max(len(log) - certain, _LEAST_CERTAIN) / max(certain, 1), 1.0)


def has_overlap(log: Dataset, behaviour: PropensityModel) -> bool:
    """Whether chance had a say in enough actions for any two to be compared."""
    if len(log.actions) < 2:
        return False
    if log.propensities is None:
        return not behaviour.deterministic
    chance = log.propensities[np.arange(len(log)), log.action]
    unrecorded = 0 if behaviour.deterministic else np.count_nonzero(np.isnan(chance))
    return bool(np.count_nonzero(chance < 0.9) + unrecorded >= _LEAST_RANDOM_ACTIONS)


def fit_model(
    rows: Design,
    codes: np.ndarray,
    objective: Objective,
    progress: Progress,
    ridge_multiplier: float = 1.0,
    growth: float = 1.0,
    rounds: int = _ROUNDS,
    denoise: bool = False,
    read: Sequence[int] = (),
) -> tuple[LinearModel, Objective]:
    """Each round's bases follow the directions in which the last round's fit varied. They grow with the evidence.

    With `denoise`, endings, innovations and quiet pathways get models of their own. The log's edges are watched along
    the coordinates that the value follows, and those that the old rule has `read`: it may have hidden their harm.
    """
    rng, early = np.random.default_rng(0), rows[:_EARLY_ROWS]
    parts = [early] * (rounds - 2) + [rows[: max(len(rows) // 2, _EARLY_ROWS)], rows]
    metrics, moved = first_metrics(early, codes), moved_coordinates(rows, codes)
    model, denoiser = None, Denoiser(rows, codes, moved)
    for number, part in enumerate(parts):
        progress(0.1 + 0.8 * sum(map(len, parts[:number])) / sum(map(len, parts)))
        size = (len(part) * min(growth, 10) / 10_000) ** 0.25 * (1 if number else 0.5)
        bumps = int(min(300 * size, _MOST_CELLS / len(part), len(part) / 2))
        functions = min(int(120 * size), _MOST_EFFECTS // codes.shape[1], _MOST_CELLS // 2 // len(part))
        phi, psi = metrics.bases(part.point, bumps, functions, rng)
        watched = metrics.value.slopes > 0.5
        watched[list(read)] = True
        edges = Edges.of(rows.point, np.flatnonzero(watched & bool(objective.gamma or objective.look_ahead)), moved)
        scaled = model.variance_scaled if model and len(part) > len(early) else None  # the early rows have decided
        setup = RoundSetup(phi, psi, codes, edges, Noise.none(part), moved if denoise else None, scaled)
        if model is None:
            run = partial(run_round, part, setup, objective, WarmStart.cold(part))
            model, objective, error = _steadiest_round(run, part, None, ridge_multiplier)
        else:
            helped = partial(denoiser.attempts, metric=metrics.value) if denoise else None
            model, objective, error = _next_round(model, part, setup, objective, helped, ridge_multiplier)
        release_freed_memory()
        if number + 1 < len(parts):
            metrics = next_metrics(model, part, codes, error)
    assert model is not None
    return model, objective


def _next_round(
    model: LinearModel,
    rows: Design,
    setup: RoundSetup,
    objective: Objective,
    attempts: Callable[[Design, LinearModel, View, np.ndarray], Iterator[Noise]] | None,
    ridge_multiplier: float,
) -> Round:
    """Under the first of the `attempts` at the noise that holds. If none does, the round is left out."""
    view = model.view(rows.point, rows.propensity)
    regret, error = model.errors(rows, view, objective)
    for noise in attempts(rows, model, view, error) if attempts else [setup.noise]:
        start = WarmStart.of(rows, view, objective, regret, error - noise.total)
        run = partial(run_round, rows, setup._replace(noise=noise), objective, start)
        with suppress(Diverged):
            if noise.innovations is None:
                return _steadiest_round(run, rows, error, ridge_multiplier)
            found = _steadiest_round(run, rows, error, ridge_multiplier, retries=())
            if np.abs(found.error).mean() <= _STEADY_DENOISED * np.abs(start.error).mean():
                return found
    return Round(model, objective, error)


def check_box(value: np.ndarray, rows: Design, objective: Objective) -> None:
    """No value can lie outside the paper's box. Penalties may push values lower, and the log's edge a little higher."""
    charge = np.abs(objective.charge).max()
    # Under a look-ahead, some states have more decisions ahead of them than the mean.
    steps = 1 / (1 - objective.gamma) if objective.look_ahead is None else 3 * rows.steps
    low, high = ((min(rows.reward.min(), 0) - charge) * steps, (max(rows.reward.max(), 0) + charge) * steps)
    margin = (high - low) / 4 + 1e-3
    if not np.mean((value >= low - margin * (2 + objective.caution)) & (value <= high + margin)) > 0.98:
        raise Diverged("its values left the range that the rewards allow")


def _steadiest_round(
    run: Callable[[float], Round],
    rows: Design,
    before: np.ndarray | None,
    ridge_multiplier: float,
    retries: tuple[int, ...] = (30, 1000),
) -> Round:
    """Errors that grow beyond those `before` may mean that the values feed on their own extrapolation.

    So a heavier ridge is tried. But a flatter value has smaller errors too, without being right, so they must also fall
    beside the value's spread.
    """
    usual = np.inf if before is None else float(np.abs(before).mean())
    best, least, least_share, cause = None, 2 * usual + 0.05, np.inf, "its errors grew"
    for heavier in (1, *retries):
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                model, objective, after = found = run(ridge_multiplier * heavier)
                check_box(value := model.phi.all_times(rows.point[:5000], model.w), rows, objective)
        except (Diverged, np.linalg.LinAlgError) as error:
            cause = str(error)
            continue
        size = float(np.abs(after).mean())
        share = size / (float(value.std()) + 1e-9)
        if improved := size < least and share < least_share:
            best, least, least_share = found, size, share
        if best and (not improved or least <= _STEADY * usual + 0.002):
            break
    if best is None:
        raise Diverged(cause)
    return best


def _checked(model: LinearModel, taught: Design, unseen: Design, objective: Objective) -> float:
    """The mean size of δ in spreads."""
    sizes = []
    for rows in (taught, unseen) if len(unseen) >= 50 else (taught,):
        view = model.view(rows.point, rows.propensity)
        sizes.append(float(np.abs(model.errors(rows, view, objective)[1] / view.spread).mean()))
        check_box(view.value, taught, objective)
    if not sizes[-1] <= 5 * sizes[0] + 0.5:
        raise Diverged("it does not hold on rows that it has not seen")
    return sizes[0]


def _carried_over(earlier: FittedModel, fit: FittedModel, log: Dataset, growth: float) -> FittedModel:
    """Moves the new weights towards the earlier v and τ, by the earlier fit's share of the evidence."""
    old, new, rows = earlier.model, fit.model, fit.rows(log)
    assert old is not None and new is not None
    before, now = old.view(earlier.embedding(log.state), rows.propensity), new.view(rows.point, rows.propensity)
    units, share = earlier.scale / fit.scale, 1 - 1 / growth
    values = chunked(new.phi, rows.point)
    effects = chunked(lambda *row: new.psi.whitened(new.effects(*row)), rows.point, now.spread)
    w = new.w + share * _nearest([(values, units * before.value - now.value)])
    action_residual, change = rows.action_residual(new.codes), units * before.advantage - now.advantage
    target = rows.taken(change) - np.einsum("na,na->n", rows.recorded_propensity, change)
    pieces = ((crossed(action_residual[part], effects[part]), target[part]) for part in chunks(len(rows)))
    theta = new.theta + share * _nearest(pieces).reshape(new.theta.shape)
    model = replace(new, w=w, theta=theta, growth=growth)
    view = model.view(rows.point, rows.propensity)
    holds = np.abs(model.errors(rows, view, fit.objective)[1] / view.spread).mean() <= 1.3 * fit.typical + 1e-3
    return replace(fit, model=model) if holds else fit


def _nearest(pieces: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Least squares over pieces of a matrix and its target, which holds no noise but what the bases cannot express."""
    gram, moments, squares, size = np.zeros(1), np.zeros(1), 0.0, 0
    for matrix, target in pieces:
        gram, moments = gram + matrix.T @ matrix, moments + matrix.T @ target.astype(np.float32)
        squares, size = squares + float(target @ target), size + len(target)
    return Ridge(gram).fit(moments, 0.02 * squares / size + 1e-12)
