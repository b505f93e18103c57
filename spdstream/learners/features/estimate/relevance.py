"""Learns which directions of the state matter, so that the bases spend nothing on the rest."""

from typing import NamedTuple

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.bases import Basis, gradient_outer
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.metric import Metric
from spdstream.learners.features.estimate.model import LinearModel


class Metrics(NamedTuple):
    """The metrics of φ and of ψ.

    Inducing points in many directions are too far apart for a kink in one, so φ has a curve along each of `curved`.
    """

    value: Metric
    effect: Metric
    curved: tuple[int, ...] = ()

    def bases(
        self, points: np.ndarray, inducing_points: int, functions: int, rng: np.random.Generator, config: FitConfig
    ) -> tuple[Basis, Basis]:
        """φ with so many `inducing_points` besides its curves', and ψ with about so many `functions`."""
        phi = Basis.of(points, self.value, inducing_points, 300, config.length_scale, rng)
        for coordinate in self.curved:
            along = Metric.along(coordinate, points.shape[1])
            length_scale = config.curve_length_scale * config.length_scale
            phi = phi.plus(Basis.of(points, along, config.curve_points, 0, length_scale, rng))
        # Many actions leave few functions. The kernel yields first, as a field with no slope may vanish altogether.
        slopes = min(max(functions // 3, min(config.least_slopes, 2 * functions // 3), 4), points.shape[1])
        return phi, Basis.of(points, self.effect, max(functions - slopes, 4), slopes, config.length_scale, rng)


def first_metrics(rows: Design, codes: np.ndarray, config: FitConfig) -> Metrics:
    if rows.point.shape[1] <= config.even_coordinates:
        return Metrics(Metric.even(rows.point.shape[1]), Metric.even(rows.point.shape[1]))
    return next_metrics(None, rows, codes, rows.reward - rows.reward.mean(), config)


def next_metrics(
    model: LinearModel | None, rows: Design, codes: np.ndarray, error: np.ndarray, config: FitConfig
) -> Metrics:
    """From the model's gradients, and from the trends that its errors still show."""
    rows, error = rows[:50_000], error[:50_000]
    value = np.diag(_unexplained(rows.point, np.ones((len(rows), 1), np.float32), error))
    effect = np.diag(_unexplained(rows.point, rows.action_residual(codes), error))
    if model is not None:
        value += gradient_outer(model.phi, rows.point, [model.w])
        effect += effect_gradients(model, rows.point)
    # The old rule may seldom raise a field, such as recent offers, that the new policy would live at the top of.
    moved = moved_coordinates(rows, codes, config)
    kept = moved if config.moved_floor else None
    of_value = Metric.from_gradients(value, config, kept, config.moved_in_value)
    if config.own_floor and rows.own.sum() <= config.even_coordinates:
        # Early rounds see few rows, and the past's many fields would crowd a weak effect of the caller's out for good.
        kept = np.flatnonzero(rows.own)
    own = Metric.from_gradients(effect, config, kept, config.moved_in_effect)
    of_effect = Metric((own.matrix + of_value.matrix) / 2, own.slopes)
    if model is None or not rows.discount.any():
        return Metrics(of_value, of_effect)
    return Metrics(of_value, of_effect, _curved(of_value, rows, config) if config.curves else ())


def _curved(of_value: Metric, rows: Design, config: FitConfig) -> tuple[int, ...]:
    """The coordinates that the value follows most. One with up to three levels needs no curve."""
    weights = of_value.matrix.diagonal()
    ranked = np.argsort(-weights)
    strong = ranked[weights[ranked] > config.curved_share * weights.max()].tolist()
    curved = (place for place in strong if rows.own[place] and len(np.unique(rows.point[:3000, place])) > 3)
    return tuple(curved)[: config.most_curves]


def effect_gradients(model: LinearModel, points: np.ndarray) -> np.ndarray:
    """The mean of g gᵀ over the gradients g of the advantages."""
    outer = gradient_outer(model.psi, points, model.theta)
    if model.hazard is not None:  # by finite differences, along each coordinate alone
        some, steps = points[:300], 0.05 * np.eye(points.shape[1], dtype=np.float32)
        worth = _worth(model, some)
        changes = [(_worth(model, some + step) - worth).var(axis=1).mean() for step in steps]
        outer += np.diag(changes) * len(model.codes) / 0.05**2
    return outer


def _worth(model: LinearModel, points: np.ndarray) -> np.ndarray:
    variate = model.control_variate(points, model.phi.unwhitened(points))
    assert variate is not None
    return variate.worth


def moved_coordinates(rows: Design, codes: np.ndarray, config: FitConfig) -> np.ndarray:
    """Of the caller's, those whose change from one state to the next the action explains in good part."""
    going = rows[:50_000]
    going = going[going.discount > 0]
    if len(going) < 20 * codes.shape[1] + 200:
        return np.zeros(0, np.int64)
    residual, change = going.action_residual(codes), going.next_point - going.point
    change -= change.mean(axis=0)
    explained = residual @ np.linalg.lstsq(residual, change)[0]
    return np.flatnonzero(rows.own & (explained.var(axis=0) > config.moved_share * (change.var(axis=0) + 1e-9)))


def _unexplained(point: np.ndarray, factors: np.ndarray, error: np.ndarray) -> np.ndarray:
    """By coordinate, the squared slope and curvature that clearly remain in `error`, along any of `factors`.

    This finds the few fields that matter among hundreds, and lets one that has faded out come back.
    """
    pull, found = factors * error.astype(np.float32)[:, None], np.zeros(point.shape[1])
    for shape in (point, point**2):
        shape = shape - shape.mean(axis=0)
        squares = shape**2
        size = (squares.T @ factors**2).astype(float) + 1e-9
        excess = (shape.T @ pull) ** 2 - 9 * (squares.T @ pull**2)
        found += (excess.clip(0) / size**2 * squares.mean(axis=0)[:, None]).sum(axis=1)
    return found
