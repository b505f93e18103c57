"""Bayesian ridge regression, whose penalties maximise the marginal likelihood, so that nothing is tuned."""

import numpy as np
from scipy.linalg import lapack

_PENALTIES = np.logspace(-5, 6, 56)[:, None]
_PRECISION = 1e-7  # of a gram summed in single precision: a smaller penalty would fit its rounding


class Ridge:
    """One penalty for all weights. `gram` is XᵀX, and `moments` is Xᵀy for a y whose noise has variance `noise`."""

    def __init__(self, gram: np.ndarray) -> None:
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


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix that is positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a matrix of moments is not positive definite")
    lower = np.tril(lapack.dpotri(factor, lower=True)[0])
    return lower + np.tril(lower, -1).T


def group_posterior(
    gram: np.ndarray, moments: np.ndarray, groups: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Under a prior variance for each group: the weights' mean and covariance, and by group their squared size and
    their effective number.
    """
    covariance = _inverse(gram + np.diag(1 / variances[groups] + 1e-5 * gram.diagonal()))
    weights = covariance @ moments
    freedom = np.bincount(groups, 1 - covariance.diagonal() / variances[groups]).clip(0)
    return weights, covariance, np.bincount(groups, weights**2), freedom


def group_penalties(gram: np.ndarray, moments: np.ndarray, noise: float, groups: np.ndarray) -> np.ndarray:
    """Each weight's penalty, by MacKay's updates. A group with little evidence keeps the one that suits them all."""
    (common := Ridge(gram)).fit(moments, noise)
    usual = noise / common.penalty
    variances = np.full(groups.max() + 1, usual)
    for _ in range(6):
        _, _, size, freedom = group_posterior(gram / noise, moments / noise, groups, variances)
        variances = np.clip((size + 0.3 * usual) / (freedom + 0.3), variances / 10, variances * 10)
    return noise / variances[groups]


def group_scales(
    gram: np.ndarray, moments: np.ndarray, noise: float, penalty: float, groupings: list[np.ndarray]
) -> np.ndarray:
    """Each weight's prior spread, as a product over its groups, by MacKay's updates.

    A group's variance is multiplied by its weights' squared size over their effective number. Both start
    from a count of one, so that a group with little evidence keeps the common prior.
    """
    variance = np.ones(len(moments))
    factors = [np.ones(groups.max() + 1) for groups in groupings]
    for _ in range(2):
        for groups, factor in zip(groupings, factors, strict=True):
            covariance = _inverse(gram + np.diag(penalty / variance + 1e-5 * gram.diagonal()))
            size = np.bincount(groups, (covariance @ moments) ** 2 * penalty / (noise * variance))
            freedom = np.bincount(groups, 1 - covariance.diagonal() * penalty / variance)
            change = ((size + 1 / factor) / (freedom.clip(0) + 1)).clip(0.1, 10)
            factor *= change
            variance *= change[groups]
    return np.sqrt(variance)
