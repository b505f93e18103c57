"""The balance check of a randomized trial: whether some groups of rows got other actions than chance would give."""

import math

import numpy as np


def imbalance_p_value(groups: np.ndarray, residual: np.ndarray, cluster: np.ndarray | None = None) -> float:
    """A score test for each group and action, with Bonferroni's correction, and errors by `cluster` if it is given.

    `groups` and `cluster` are (rows,), and `residual` is (rows, actions): the action taken less its probability.
    """
    clusters = None if cluster is None else np.unique(cluster, return_inverse=True)[1]
    present, largest = np.flatnonzero(np.bincount(groups) >= 10), 0.0
    for group in present:
        member = groups == group
        for scores in ((member - member.mean())[:, None] * residual).T:
            variance = max(scores @ scores, member.var() * (residual**2).mean() * len(member) / residual.shape[1])
            if clusters is not None:
                variance = max(variance, (np.bincount(clusters, scores) ** 2).sum())
            largest = max(largest, abs(scores.sum()) / math.sqrt(variance or 1))
    # Of two groups or two actions, the second says the same as the first.
    tests = math.prod(size if size > 2 else 1 for size in (len(present), residual.shape[1]))
    return min(tests * math.erfc(largest / math.sqrt(2)), 1.0)
