"""Bayesian regression with a learned prior variance for each group of weights: automatic relevance determination.

The updates are MacKay's (Bayesian interpolation, 1992).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

# From each group's sum of squared weights and its effective number of weights, to its next prior variance.
Update = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Posterior(NamedTuple):
    """The weights' mean and covariance under the prior `variances`, and the `updated` ones. Those two are by group."""

    weights: np.ndarray
    covariance: np.ndarray
    freedom: float
    variances: np.ndarray
    updated: np.ndarray


def ard(
    gram: np.ndarray, moments: np.ndarray, groups: np.ndarray, variances: np.ndarray, update: Update, steps: int = 1
) -> Posterior:
    """`gram` is XᵀX and `moments` Xᵀy, each over the noise's variance. No step changes a variance over tenfold."""
    for _ in range(steps):
        covariance = _inverse(gram + np.diag(1 / variances[groups] + 1e-5 * gram.diagonal()))
        weights = covariance @ moments
        freedom = np.bincount(groups, 1 - covariance.diagonal() / variances[groups]).clip(0)
        updated = update(np.bincount(groups, weights**2), freedom).clip(variances / 10, variances * 10)
        posterior = Posterior(weights, covariance, float(freedom.sum()), variances, updated)
        variances = updated
    return posterior


def towards(usual: float, count: float) -> Update:
    """A group with less evidence than `count` weights would give stays near the `usual` variance."""
    return lambda size, freedom: (size + count * usual) / (freedom + count)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix that is positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a matrix of moments is not positive definite")
    lower = np.tril(lapack.dpotri(factor, lower=True)[0])
    return lower + np.tril(lower, -1).T
