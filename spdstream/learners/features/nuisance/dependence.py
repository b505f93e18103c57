"""Whether a field tells anything about the action."""

import numpy as np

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


def explained_share(groups: np.ndarray, action: np.ndarray) -> float:
    """The share of the action's entropy that the groups explain."""

    def entropy(labels: np.ndarray) -> float:
        shares = np.unique(labels, return_counts=True)[1] / len(labels)
        return float(-shares @ np.log(shares))

    whole = entropy(action)
    return (whole + entropy(groups) - entropy(groups * (action.max() + 1) + action)) / whole if whole else 0.0
