"""Fits the model in rounds. Each round's bases follow the directions in which the last round's fit varied."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.estimate.edges import Edges
from spdstream.learners.features.estimate.fitted import Diverged, Progress, check_box
from spdstream.learners.features.estimate.lower_bound import Objective
from spdstream.learners.features.estimate.policy_iteration import Round, RoundSetup, WarmStart, run_round
from spdstream.learners.features.estimate.relevance import first_metrics, moved_coordinates, next_metrics
from spdstream.learners.features.estimate.steadying import emphasis
from spdstream.learners.features.estimate.support import clocks
from spdstream.learners.features.nuisance.control_variates import Denoiser, LastRound, Noise
from spdstream.runtime.allocator import release_freed_memory


class _Errors(NamedTuple):
    """Mean sizes of δ: what a round is expected to leave, and what refuses it."""

    usual: float
    most: float


def fit_model(
    rows: Design,
    codes: np.ndarray,
    objective: Objective,
    config: FitConfig,
    progress: Progress,
    ridge_multiplier: float = 1.0,
    growth: float = 1.0,
    read: Sequence[int] = (),
) -> Round:
    """The last round. The bases are made for `growth` times the evidence in the rows.

    The log's edges are watched along the coordinates that the value follows, and those that the old rule has `read`:
    it may have hidden their harm.
    """
    rng, early = np.random.default_rng(0), rows[: config.early_rows]
    middle = rows[: max(int(config.middle_share * len(rows)), config.middle_rows)]
    parts = [early] * (config.rounds - 2) + [middle, rows]
    metrics, moved = first_metrics(early, codes, config), moved_coordinates(rows, codes, config)
    denoiser = Denoiser(rows, codes, moved, config)
    has_edges = rows.own & ~clocks(rows, config) & bool(objective.gamma or objective.look_ahead)
    last: Round | None = None
    for number, part in enumerate(parts):
        progress(0.1 + 0.8 * sum(map(len, parts[:number])) / sum(map(len, parts)))
        size = min((len(part) * growth / 10_000) ** 0.25, config.largest_size) * (1 if number else 0.5)
        phi, psi = metrics.bases(part.point, *_basis_sizes(size, len(part), codes.shape[1], config), rng, config)
        watched = metrics.value.slopes > config.watched_slope
        watched[list(read)] = True
        watched &= has_edges
        edges = Edges.of(rows.point, np.flatnonzero(watched), moved, config)
        scaled = last.model.variance_scaled if last and len(part) > len(middle) else None  # decided by now
        setup = RoundSetup(phi, psi, codes, edges, Noise.none(part), scaled, config)
        if last is None:
            last = _first_round(part, setup, objective, ridge_multiplier)
        else:
            last = _next_round(last, part, setup, partial(denoiser.attempts, metric=metrics.value), ridge_multiplier)
        release_freed_memory()
        if number + 1 < len(parts):
            metrics = next_metrics(last.model, part, codes, last.error, config)
    assert last is not None
    return last


def _basis_sizes(size: float, rows: int, codes: int, config: FitConfig) -> tuple[int, int]:
    """φ's inducing points and ψ's functions, at `size` times the usual."""
    inducing_points = int(min(config.value_points * size, config.most_cells / rows, rows / 2))
    functions = min(int(config.effect_functions * size), config.most_effects // codes, config.most_cells // 2 // rows)
    return inducing_points, functions


def _first_round(rows: Design, setup: RoundSetup, objective: Objective, ridge_multiplier: float) -> Round:
    """A true value can have larger errors than the constant that it starts from, so no size of them refuses it."""
    start, config = WarmStart.cold(rows), setup.config
    usual = config.first_growth * float(np.abs(start.error).mean())
    run = partial(run_round, rows, setup, objective, start)
    return _steadiest_round(run, rows, _Errors(usual, np.inf), ridge_multiplier, config)


def _next_round(
    last: Round,
    rows: Design,
    setup: RoundSetup,
    attempts: Callable[[Design, LastRound], Iterator[Noise]],
    ridge_multiplier: float,
) -> Round:
    """Under the first of the `attempts` at the noise that holds. If none does, the round is left out."""
    model, objective, config = last.model, last.objective, setup.config
    predicted = model.predict(rows.point, rows.propensity, config)
    regret, error = model.errors(rows, predicted, objective, config)
    usual = float(np.abs(error).mean())
    sizes = _Errors(usual, 2 * usual + 0.05)
    # The value of a fixed mix needs every action's rows alike.
    priced, size = predicted.advantage - objective.charge, (error / predicted.spread).std() * predicted.spread
    weights = emphasis(rows, priced, size, config) if objective.mix is None else 1.0
    was_steadied = model.usual_gain is not None
    for noise in attempts(rows, LastRound(model.phi, model.w, predicted.value, error, predicted.spread)):
        start = WarmStart.of(rows, predicted, regret, error - noise.total)._replace(emphasis=weights)
        run = partial(run_round, rows, setup._replace(noise=noise), objective, start)
        with suppress(Diverged):
            if noise.innovations is None:
                return _steadiest_round(run, rows, sizes, ridge_multiplier, config, was_steadied)
            # A heavier ridge would hide innovations that are mere misfit, so they must have held once without it.
            retry = model.innovations is not None
            found = _steadiest_round(run, rows, sizes, ridge_multiplier, config, was_steadied, retry)
            if np.abs(found.error).mean() <= config.steady_denoised * np.abs(start.error).mean():
                return found
    return last._replace(error=error)


def _steadiest_round(
    run: Callable[[float, bool], Round],
    rows: Design,
    sizes: _Errors,
    ridge_multiplier: float,
    config: FitConfig,
    steadied: bool = False,
    retry: bool = True,
) -> Round:
    """Errors that grow beyond the usual may mean that the values feed on their own extrapolation.

    So it is tried again, `steadied` and under a heavier ridge. But a flatter value has smaller errors too, without
    being right, so they must also fall beside the value's spread.
    """
    best, cause = None, "its errors grew"
    least, least_share = sizes.most, np.inf
    for heavier in (1, *config.heavier_ridges) if retry and config.ridge_retries else (1,):
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                found = run(ridge_multiplier * heavier, config.steadying and (steadied or heavier > 1))
                value = found.model.phi.all_times(rows.point[:5000], found.model.w)
                check_box(value, rows, found.objective)
        except (Diverged, np.linalg.LinAlgError) as error:
            cause = str(error)
            continue
        size = float(np.abs(found.error).mean())
        share = size / (float(value.std()) + 1e-9)
        if improved := size < least and share < least_share:
            best, least, least_share = found, size, share
        if best and (not improved or least <= config.steady * sizes.usual + 0.002):
            break
    if best is None:
        raise Diverged(cause)
    return best
