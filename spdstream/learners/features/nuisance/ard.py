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
    """The weights' mean under the prior `variances`, and the `updated` ones, both by group.

    Their covariance is `root`ᵀ `root`, and `freedom` is their effective number.
    """

    weights: np.ndarray
    root: np.ndarray
    freedom: float
    variances: np.ndarray
    updated: np.ndarray


def ard(
    gram: np.ndarray, moments: np.ndarray, groups: np.ndarray, variances: np.ndarray, update: Update, steps: int = 1
) -> Posterior:
    """`gram` is XᵀX and `moments` Xᵀy, each over the noise's variance. No step changes a variance over tenfold."""
    for _ in range(steps):
        root = _inverse_root(gram + np.diag(1 / variances[groups] + 1e-5 * gram.diagonal()))
        weights = root.T @ (root @ moments)
        freedom = np.bincount(groups, 1 - np.einsum("ij,ij->j", root, root) / variances[groups]).clip(0)
        updated = update(np.bincount(groups, weights**2), freedom).clip(variances / 10, variances * 10)
        posterior = Posterior(weights, root, float(freedom.sum()), variances, updated)
        variances = updated
    return posterior


def towards(usual: float, count: float) -> Update:
    """A group with less evidence than `count` weights would give stays near the `usual` variance."""
    return lambda size, freedom: (size + count * usual) / (freedom + count)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the Cholesky factor of a symmetric matrix, which is overwritten."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("a matrix of moments is not positive definite")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
