"""How far apart two states are, learned from the directions in which a fit varies."""

from dataclasses import dataclass

import numpy as np

from spdstream.learners.features.config import FitConfig


@dataclass(frozen=True)
class Metric:
    """A Mahalanobis `matrix` (coordinates, coordinates), and the prior spread of each coordinate's linear trend."""

    matrix: np.ndarray
    slopes: np.ndarray

    @classmethod
    def even(cls, coordinates: int) -> "Metric":
        return cls(np.eye(coordinates), np.ones(coordinates))

    @classmethod
    def along(cls, coordinate: int, coordinates: int) -> "Metric":
        only = (np.arange(coordinates) == coordinate).astype(float)
        return cls(np.diag(only), only)

    @classmethod
    def from_gradients(
        cls, outer: np.ndarray, config: FitConfig, kept: np.ndarray | None = None, least: float = 0.0
    ) -> "Metric":
        """From the expected gradient outer product, the mean of g gᵀ. Directions along which a fit is flat fade out.

        The `kept` coordinates count for at least the share `least` of the strongest.
        """
        if kept is not None:
            outer = outer.copy()
            outer[kept, kept] = np.maximum(outer.diagonal()[kept], least * outer.diagonal().max())
        if not outer.trace() > 0:
            return cls.even(len(outer))
        share = outer.diagonal() / outer.diagonal().max()
        share[np.argsort(-share)[config.most_directions :]] = 0
        fade = np.sqrt(share / (share + config.fading_share))
        outer = outer * fade * fade[:, None]
        values, vectors = np.linalg.eigh((outer + np.diag(outer.diagonal())) / 2)
        matrix = (vectors * np.sqrt(np.maximum(values / values.max(), 0))) @ vectors.T
        return cls(matrix / matrix.trace(), share**0.25)
