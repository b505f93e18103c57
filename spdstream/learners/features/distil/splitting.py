"""The inner loops of the tree search: the best test for some rows, and where a subtree sends them."""

import numpy as np

from spdstream.runtime.compiled import kernel

BINS = 64  # the last holds missing values
_SORTINGS = 3  # of a category's values, each by the means of one target


class Splitter:
    """`bins` is by row and field. Bins of `ordered` fields are split at a threshold, and others into any two sets."""

    def __init__(self, bins: np.ndarray, ordered: np.ndarray, leaf_rows: int) -> None:
        self._bins, self._ordered, self._leaf_rows = bins, ordered, leaf_rows

    def best(self, rows: np.ndarray, targets: np.ndarray, rerouting: bool) -> tuple[float, int, np.ndarray]:
        """The best test's gain, its field, and the bins that pass. `targets` ends in a column of weights and of ones.

        The gain is the fall in the targets' weighted squares, or if `rerouting`, the sides' difference in the first.
        """
        sums = np.zeros((self._bins.shape[1], BINS, targets.shape[1]))
        _histogram(self._bins, rows, targets, sums)
        passes = np.zeros(BINS, bool)
        scratch = np.zeros((3, targets.shape[1])), np.empty(BINS), np.empty(BINS, np.int64)
        gain, field = _best_test(sums, self._ordered, self._leaf_rows, rerouting, passes, *scratch)
        return gain, field, passes


@kernel
def route(
    bins: np.ndarray, rows: np.ndarray, nodes: np.ndarray, passes: np.ndarray, top: int, actions: np.ndarray
) -> None:
    """Each row's action under the node `top`. A node is its field and two children, or −1 and its action."""
    for place in range(len(rows)):
        node = top
        while nodes[node, 0] >= 0:
            node = nodes[node, 1 if passes[node, bins[rows[place], nodes[node, 0]]] else 2]
        actions[place] = nodes[node, 1]


@kernel
def add_rows(table: np.ndarray, rows: np.ndarray, total: np.ndarray) -> None:
    for row in rows:
        for column in range(len(total)):
            total[column] += table[row, column]


@kernel
def _histogram(bins: np.ndarray, rows: np.ndarray, targets: np.ndarray, sums: np.ndarray) -> None:
    for place in range(len(rows)):
        for field in range(bins.shape[1]):
            cell = sums[field, bins[rows[place], field]]
            for column in range(targets.shape[1]):
                cell[column] += targets[place, column]


@kernel
def _best_test(
    sums: np.ndarray,
    ordered: np.ndarray,
    leaf_rows: int,
    rerouting: bool,
    passes: np.ndarray,
    scratch: np.ndarray,
    keys: np.ndarray,
    order: np.ndarray,
) -> tuple[float, int]:
    total, left, variance = scratch[0], scratch[1], scratch[2, :-2]
    for place in range(BINS):
        for column in range(len(total)):
            total[column] += sums[0, place, column]
    best, best_field = -np.inf, 0
    for field in range(len(sums)):
        own = sums[field]
        if not ordered[field]:
            _variances(own, total, variance)
        for trial in range(1 + int(own[-1, -1] > 0) if ordered[field] else min(_SORTINGS, len(variance))):
            if ordered[field]:  # missing values go last, and then first
                for place in range(BINS):
                    order[place] = (place - trial) % BINS
            else:
                _sort_by_the_most_varied(own, variance, keys, order)
            gain, end, passing = _best_prefix(own, order, total, left, leaf_rows, rerouting)
            if gain > best:
                best, best_field = gain, field
                for place in range(BINS):
                    value = order[place]
                    is_unseen = own[value, -1] == 0 and (value == BINS - 1 or not ordered[field])
                    passes[value] = 2 * passing > total[-1] if is_unseen else place <= end  # those go with the majority
    return best, best_field


@kernel
def _variances(sums: np.ndarray, total: np.ndarray, variance: np.ndarray) -> None:
    """Of each target's mean over the bins."""
    for column in range(len(variance)):
        mean = total[column] / max(total[-2], 1e-300)
        variance[column] = 0.0
        for place in range(BINS):
            variance[column] += sums[place, -2] * (sums[place, column] / max(sums[place, -2], 1e-300) - mean) ** 2


@kernel
def _sort_by_the_most_varied(sums: np.ndarray, variance: np.ndarray, keys: np.ndarray, order: np.ndarray) -> None:
    """By insertion. That target is then struck off."""
    column = 0
    for other in range(len(variance)):
        if variance[other] > variance[column]:
            column = other
    variance[column] = -1.0
    for new in range(BINS):
        keys[new] = sums[new, column] / max(sums[new, -2], 1e-300)
        place = new
        while place and keys[order[place - 1]] > keys[new]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = new


@kernel
def _best_prefix(
    sums: np.ndarray, order: np.ndarray, total: np.ndarray, left: np.ndarray, leaf_rows: int, rerouting: bool
) -> tuple[float, int, float]:
    """Its gain, its last place and its number of rows. It ends half way through any empty bins."""
    for column in range(len(left)):
        left[column] = 0.0
    best, first, last, passing = -np.inf, 0, 0, 0.0
    for place in range(BINS):
        cell = sums[order[place]]
        if cell[-1] == 0:
            last += last == place - 1
            continue
        for column in range(len(left)):
            left[column] += cell[column]
        if min(left[-1], total[-1] - left[-1]) >= leaf_rows:
            gain = abs(2 * left[0] - total[0]) if rerouting else _explained(left, total)
            if gain > best:
                best, first, last, passing = gain, place, place, left[-1]
    return best, (first + last) // 2, passing


@kernel
def _explained(left: np.ndarray, total: np.ndarray) -> float:
    of_left = of_right = of_both = 0.0
    for column in range(len(total) - 2):
        of_left += left[column] ** 2
        of_right += (total[column] - left[column]) ** 2
        of_both += total[column] ** 2
    of_sides = of_left / max(left[-2], 1e-12) + of_right / max(total[-2] - left[-2], 1e-12)
    return of_sides - of_both / max(total[-2], 1e-12)
