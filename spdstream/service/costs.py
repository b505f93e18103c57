"""Estimates what each action costs under each rule, from what was really spent."""

import numpy as np

_PRIOR_ROWS = 30  # with so many of its own, a rule's cost is half what the other rows suggest


def expected_costs(
    rule: np.ndarray, action: np.ndarray, cost: np.ndarray, weight: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """(rules, actions), from rows. Each is drawn towards the action's usual cost, times how dear the rule is."""
    sizes, sums = np.zeros((2, *shape))
    np.add.at(sizes, (rule, action), weight)
    np.add.at(sums, (rule, action), weight * cost)
    prior, dearness = _PRIOR_ROWS * max(weight.mean(), 1e-9), np.ones((len(sizes), 1))
    for _ in range(5):
        usual = sums.sum(axis=0) / (dearness * sizes).sum(axis=0).clip(1e-9)
        anchor = prior * max(usual.max(), 1e-9)
        dearness = (sums.clip(0).sum(axis=1) + anchor)[:, None] / (sizes @ usual.clip(0) + anchor)[:, None]
    usual = np.where(sizes.sum(axis=0) > 0, usual, usual.max())  # what was never taken may be dear
    return (sums + prior * dearness * usual) / (sizes + prior)
