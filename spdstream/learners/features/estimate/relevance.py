"""Learns which directions of the state matter, so that the bases spend nothing on the rest."""

from typing import NamedTuple

import numpy as np

from spdstream.learners.features.encode.bases import Basis, Metric, gradient_outer
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.estimate.model import LinearModel

_FEW_COORDINATES = 24
_MOVED = 0.05  # of a change's variance
_IN_THE_VALUE = 0.2  # a moved coordinate's least weight there; with more, the value's slope along it fits noise
_UNMOVED_SHARE, _SHARP_SHARE = 0.6, 0.4  # of the bumps
_MOST_CURVES, _CURVE_BUMPS = 6, 12
_CURVE_REACH = 0.75  # of the other bumps'
_CURVED = 0.1  # a coordinate's least weight in the value, beside the largest


class Metrics(NamedTuple):
    """Where decisions lead on to others, φ and ψ are sums of kernels.

    Under much noise, most of a value comes from fields that no action moves, such as a customer's plan. In one kernel,
    their variation would license as much along the moved fields, and every wiggle there would pass for an effect.
    So `unmoved_value` leaves those out. `sharp_effect` keeps to the directions in which the advantages vary most.
    Bumps in many directions are too far apart for a kink in one, so φ has a curve along each `curved` coordinate.
    """

    value: Metric
    effect: Metric
    unmoved_value: Metric | None = None
    sharp_effect: Metric | None = None
    curved: tuple[int, ...] = ()

    def bases(
        self, points: np.ndarray, bumps: int, functions: int, rng: np.random.Generator, reach: float = 2.0
    ) -> tuple[Basis, Basis]:
        """φ with `bumps` bumps besides its curves, and ψ with about `functions` functions."""

        def basis(first: Metric, second: Metric | None, share: float, size: int, slopes: int) -> Basis:
            apart = int(share * size) if second else 0
            whole = Basis.of(points, first, size - apart, slopes, reach, rng)
            return whole.with_bumps_of(Basis.of(points, second, apart, 0, reach, rng)) if second and apart else whole

        slopes = min(max(functions // 3, 4), points.shape[1])
        phi = basis(self.value, self.unmoved_value, _UNMOVED_SHARE, bumps, 300)
        for coordinate in self.curved:
            along = Metric.along(coordinate, points.shape[1])
            phi = phi.with_bumps_of(Basis.of(points, along, _CURVE_BUMPS, 0, _CURVE_REACH * reach, rng))
        return phi, basis(self.effect, self.sharp_effect, _SHARP_SHARE, max(functions - slopes, 4), slopes)


def first_metrics(rows: Design, codes: np.ndarray) -> Metrics:
    if rows.point.shape[1] <= _FEW_COORDINATES:
        return Metrics(Metric.even(rows.point.shape[1]), Metric.even(rows.point.shape[1]))
    return next_metrics(None, rows, codes, rows.reward - rows.reward.mean())


def next_metrics(model: LinearModel | None, rows: Design, codes: np.ndarray, error: np.ndarray) -> Metrics:
    """From the model's gradients, and from the trends that its errors still show."""
    rows, error = rows[:50_000], error[:50_000]
    value = np.diag(_unexplained(rows.point, np.ones((len(rows), 1), np.float32), error))
    effect = np.diag(_unexplained(rows.point, rows.action_residual(codes), error))
    if model is not None:
        value += gradient_outer(model.phi, rows.point, [model.w])
        effect += effect_gradients(model, rows.point)
    # The old rule may seldom raise a field, such as recent offers, that the new policy would live at the top of.
    moved = moved_coordinates(rows, codes)
    of_value, own = Metric.from_gradients(value, moved, _IN_THE_VALUE), Metric.from_gradients(effect, moved)
    of_effect = Metric((own.matrix + of_value.matrix) / 2, own.slopes)
    if model is None or not rows.discount.any():
        return Metrics(of_value, of_effect)
    value[moved], value[:, moved] = 0, 0
    unmoved = Metric.from_gradients(value) if model.endings or model.innovations else None
    return Metrics(of_value, of_effect, unmoved, Metric.from_gradients(effect, power=1), _curved(of_value, rows.point))


def _curved(of_value: Metric, points: np.ndarray) -> tuple[int, ...]:
    """The coordinates that the value follows most. One with up to three levels needs no curve."""
    weights = of_value.matrix.diagonal()
    strong = [
        coordinate for coordinate in np.argsort(-weights).tolist() if weights[coordinate] > _CURVED * weights.max()
    ]
    return tuple(coordinate for coordinate in strong if len(np.unique(points[:3000, coordinate])) > 3)[:_MOST_CURVES]


def effect_gradients(model: LinearModel, points: np.ndarray) -> np.ndarray:
    """The mean of g gᵀ over the gradients g of the advantages."""
    outer = gradient_outer(model.psi, points, model.theta)
    if model.endings is not None:  # by finite differences, along each coordinate alone
        some, steps = points[:300], 0.05 * np.eye(points.shape[1], dtype=np.float32)
        worth = _worth(model, some)
        changes = [(_worth(model, some + step) - worth).var(axis=1).mean() for step in steps]
        outer += np.diag(changes) * len(model.codes) / 0.05**2
    return outer


def _worth(model: LinearModel, points: np.ndarray) -> np.ndarray:
    stakes = model.stakes(points, model.phi.unwhitened(points))
    assert stakes is not None
    return stakes.worth


def moved_coordinates(rows: Design, codes: np.ndarray) -> np.ndarray:
    """Those whose change from one state to the next the action explains in good part."""
    going = rows[:50_000]
    going = going[going.discount > 0]
    if len(going) < 20 * codes.shape[1] + 200:
        return np.zeros(0, np.int64)
    residual, change = going.action_residual(codes), going.next_point - going.point
    change -= change.mean(axis=0)
    explained = residual @ np.linalg.lstsq(residual, change)[0]
    return np.flatnonzero(explained.var(axis=0) > _MOVED * (change.var(axis=0) + 1e-9))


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
