"""Bayesian ridge regression, whose penalty maximises the marginal likelihood."""

import numpy as np

_PENALTIES = np.logspace(-5, 6, 56)[:, None]
_PRECISION = 1e-7  # of a gram summed in single precision: a smaller penalty would fit its rounding


class Ridge:
    """One penalty for all weights. `gram` is XᵀX, and `moments` is Xᵀy for a y whose noise has variance `noise`."""

    def __init__(self, gram: np.ndarray) -> None:
        self.gram = gram
        values, self.vectors = np.linalg.eigh(gram)
        self.values = np.maximum(values, 0)
        self.penalty, self.evidence = 1.0, 0.0

    def fit(self, moments: np.ndarray, noise: float) -> np.ndarray:
        along = self.vectors.T @ moments
        evidence = (along**2 / (self.values + _PENALTIES) / noise - np.log1p(self.values / _PENALTIES)).sum(axis=1)
        evidence[_PENALTIES[:, 0] < min(_PRECISION * self.values[-1], _PENALTIES[-1, 0])] = -np.inf
        self.penalty, self.evidence = float(_PENALTIES[evidence.argmax(), 0]), float(evidence.max())
        return self.vectors @ (along / (self.values + self.penalty))

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """For each column of `moments`, at the last fit's penalty."""
        return (self.vectors / (self.values + self.penalty)) @ (self.vectors.T @ moments)

    def whitening(self) -> np.ndarray:
        """H, with HᵀH = (gram + penalty)⁻¹."""
        return (self.vectors / np.sqrt(self.values + self.penalty)).T

    def moment_draws(
        self, noise: float, draws: int, rng: np.random.Generator, penalties: np.ndarray | None = None
    ) -> np.ndarray:
        """Columns whose solution is a draw of the posterior's error, at the last fit's penalty or at `penalties`."""
        normal = rng.normal(size=(len(self.values), draws))
        if penalties is None:
            return (self.vectors * np.sqrt(noise * (self.values + self.penalty))) @ normal
        of_the_prior = np.sqrt(noise * penalties)[:, None] * rng.normal(size=normal.shape)
        return (self.vectors * np.sqrt(noise * self.values)) @ normal + of_the_prior
