"""Learns which directions of the state matter, so that the bases spend nothing on the rest."""

from typing import NamedTuple

import numpy as np

from spdstream.learners.features.bases import Basis, Metric
from spdstream.learners.features.model import LinearModel
from spdstream.learners.features.rows import Design

_FEW_COORDINATES = 24


class Metrics(NamedTuple):
    value: Metric
    effect: Metric

    def bases(
        self, points: np.ndarray, bumps: int, functions: int, rng: np.random.Generator, reach: float = 2.0
    ) -> tuple[Basis, Basis]:
        """φ with `bumps` bumps, and ψ with about `functions` functions."""
        slopes = min(max(functions // 3, 4), points.shape[1])
        phi = Basis.of(points, self.value, bumps, 300, reach, rng)
        return phi, Basis.of(points, self.effect, max(functions - slopes, 4), slopes, reach, rng)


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
        value += _outer(model.phi.gradients(rows.point[:3000], model.w))
        effect += effect_gradients(model, rows.point)
    of_value, own = Metric.from_gradients(value), Metric.from_gradients(effect)
    return Metrics(of_value, Metric((own.matrix + of_value.matrix) / 2, own.slopes))


def effect_gradients(model: LinearModel, points: np.ndarray) -> np.ndarray:
    """The mean of g gᵀ over the gradients g of the advantages."""
    return sum((_outer(model.psi.gradients(points[:3000], theta)) for theta in model.theta), np.zeros(1))


def _outer(gradients: np.ndarray) -> np.ndarray:
    return gradients.T.astype(float) @ gradients / len(gradients)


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
