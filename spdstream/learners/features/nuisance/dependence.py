"""Tests of whether a field tells anything about the action."""

import math

import numpy as np
from scipy.sparse import csr_array

from spdstream.data.frame import TEXT

_GROUPS = 8


def grouped(column: np.ndarray) -> np.ndarray:
    """A frame's column in a few groups: numbers by size, the commonest texts, and the rest."""
    numeric, groups = column < TEXT, np.zeros(len(column), np.int64)
    if numeric.any():
        edges = np.unique(np.quantile(column[numeric], np.linspace(0, 1, _GROUPS + 1)[:-1], method="lower"))
        groups[numeric] = 1 + np.searchsorted(edges, column[numeric])
    texts, counts = np.unique(column[column >= TEXT], return_counts=True)
    for place, text in enumerate(texts[np.argsort(-counts, kind="stable")[: 2 * _GROUPS]]):
        groups[column == text] = _GROUPS + 2 + place
    return groups


def predicts(groups: np.ndarray, action: np.ndarray, expected: np.ndarray) -> bool:
    """Whether the groups' actions stray from the `expected` probabilities far more than chance would have them."""
    size, surplus = groups.max() + 1, np.eye(expected.shape[1])[action] - expected
    found, spread = (
        np.array([np.bincount(groups, column, size) for column in matrix.T])
        for matrix in (surplus, expected * (1 - expected))
    )
    spread = np.maximum(spread, np.array([np.bincount(groups, column**2, size) for column in surplus.T]))
    telling = spread > 3
    # With two actions the two rows of the table say the same, so a cell is worth at most two degrees of freedom.
    statistic, cells = (found[telling] ** 2 / spread[telling]).sum(), np.count_nonzero(telling)
    return bool(statistic > cells + 10 * np.sqrt(cells) + 25)


def imbalance_p_value(
    groups: np.ndarray, action: np.ndarray, expected: np.ndarray, cluster: np.ndarray | None = None
) -> float:
    """The balance check of a trial: a score test for each group and action, with Bonferroni's correction.

    `expected` is (rows, actions). A small count is skewed, so each variance is the larger of the one that the rows show
    and the one that chance would give. With a `cluster` for each row, both allow for like actions within it.
    """
    residual, variance = np.eye(expected.shape[1])[action] - expected, expected * (1 - expected)
    clusters = np.arange(len(action)) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    summing = csr_array((np.ones(len(action)), (clusters, np.arange(len(action)))))
    sizes, squares = np.bincount(clusters), residual**2
    covariance = (((summing @ residual) ** 2).sum(axis=0) - squares.sum(axis=0)) / max(sizes @ (sizes - 1), 1)
    present, largest = np.flatnonzero(np.bincount(groups) >= 10), 0.0
    for group in present:
        contrast = (groups == group) - np.mean(groups == group)
        by_cluster = summing @ (contrast[:, None] * residual)
        pairs = ((summing @ contrast) ** 2).sum() - contrast @ contrast
        by_chance = contrast**2 @ variance + (pairs * covariance).clip(0)
        shown = np.maximum((by_cluster**2).sum(axis=0), contrast**2 @ squares)
        largest = max(largest, (np.abs(by_cluster.sum(axis=0)) / np.sqrt(np.maximum(shown, by_chance) + 1e-12)).max())
    # Of two groups or two actions, the second says the same as the first.
    tests = math.prod(size if size > 2 else 1 for size in (len(present), residual.shape[1]))
    return min(tests * math.erfc(largest / math.sqrt(2)), 1.0)


def explained_share(groups: np.ndarray, action: np.ndarray) -> float:
    """The share of the action's entropy that the groups explain."""

    def entropy(labels: np.ndarray) -> float:
        shares = np.unique(labels, return_counts=True)[1] / len(labels)
        return float(-shares @ np.log(shares))

    whole = entropy(action)
    return (whole + entropy(groups) - entropy(groups * (action.max() + 1) + action)) / whole if whole else 0.0
