"""Finds a small decision tree that keeps as much as it can of each row's scores.

The direct aim, the sum of each leaf's best action's scores, is flat for most single splits. So the tree is grown
too large on smooth targets, pruned exactly by the direct aim, and then each split is chosen again given the rest.
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spdstream.runtime.compiled import kernel

BINS = 64  # the last holds missing values


@dataclass(eq=False)
class Node:
    """A leaf, or a test of `field`: the bins in `passes` go to `yes`."""

    rows: np.ndarray
    field: int = -1
    passes: np.ndarray | None = None
    yes: "Node | None" = None
    no: "Node | None" = None

    def children(self) -> list["Node"]:
        return [] if self.yes is None or self.no is None else [self.yes, self.no]

    @property
    def size(self) -> int:
        return sum(1 for _ in self.leaves())

    def copy(self) -> "Node":
        nodes = [top := replace(self)]
        for node in nodes:
            if node.yes is not None and node.no is not None:
                node.yes, node.no = replace(node.yes), replace(node.no)
                nodes += node.children()
        return top

    def leaves(self) -> Iterator["Node"]:
        stack = [self]
        while stack:
            node = stack.pop()
            stack += node.children()[::-1]
            if node.yes is None:
                yield node


@kernel
def _histogram(bins: np.ndarray, rows: np.ndarray, targets: np.ndarray, sums: np.ndarray) -> None:
    for place in range(len(rows)):
        for field in range(bins.shape[1]):
            cell = sums[field, bins[rows[place], field]]
            for column in range(targets.shape[1]):
                cell[column] += targets[place, column]


class TreeSearch:
    """`bins` is by row and field. Bins of `ordered` fields are split at a threshold, and others into any two sets."""

    def __init__(
        self, bins: np.ndarray, ordered: np.ndarray, scores: np.ndarray, weight: np.ndarray, leaf_rows: int
    ) -> None:
        self._leaf_rows = leaf_rows
        self._bins, self._ordered = np.ascontiguousarray(bins), ordered
        loss = scores.max(axis=1, keepdims=True) - scores
        typical = float(np.median(np.sort(loss, axis=1)[:, min(1, loss.shape[1] - 1)])) + 1e-12
        self._gains = -loss * weight[:, None]
        smooth = np.exp(-loss / (2.0 * typical)) * weight[:, None]
        self._smooth = np.column_stack([smooth, weight, np.ones(len(weight))])
        self._least_gain = 1e-5 * typical * weight.sum()

    def best(self, most: int, tick: Callable[[], None]) -> Node:
        root = Node(np.arange(len(self._bins)))
        for _ in range(4 if most <= 64 else 1):
            self._improve(root, most, tick)
        self._prune(root, most)
        return root

    def rough(self, most: int) -> Node:
        root = Node(np.arange(len(self._bins)))
        self._grow(root, 2 * most)
        self._prune(root, most)
        self._choose_again(root)
        return root

    def smallest(self, root: Node, target: float, most: int, tick: Callable[[], None]) -> Node:
        """Changes `root` into as small a tree as it can find whose `worth` reaches the target."""
        if self.worth(root) < target:
            self._improve(root, most, tick)
        self._prune(root, most, target)
        # A tree that was only pruned has splits that were chosen for the subtrees that it has lost.
        for _ in range(3 if root.size <= 64 else 1):
            trial = root.copy()
            self._improve(trial, root.size, tick)
            self._prune(trial, root.size, target)
            if (self.worth(trial) >= target and trial.size < root.size) or self.worth(trial) > self.worth(root):
                root = trial
        return root

    def worth(self, root: Node) -> float:
        """The sum of the rows' scores, less that of each row's best."""
        return sum(float(self._gains[leaf.rows].sum(axis=0).max()) for leaf in root.leaves())

    def round_thresholds(self, root: Node, roundness: list[np.ndarray], allowance: float) -> None:
        """Moves each threshold to the roundest that it can afford. `roundness` ranks each ordered field's edges."""
        actions, each, order = self._actions(root), allowance / max(root.size - 1, 1), [root]
        for node in order:
            if not (parts := node.children()):
                continue
            assert node.passes is not None
            ranks, below = roundness[node.field], np.count_nonzero(node.passes[:-1])
            if 0 < below <= len(ranks):
                bins, (yes, no) = self._bins[node.rows, node.field], (self._kept(p, node.rows, actions) for p in parts)
                worth, rows = (np.bincount(bins, by_row, BINS)[:-1].cumsum() for by_row in (yes - no, None))
                parts_them = np.minimum(rows, rows[-1] - rows) >= min(rows[below - 1], rows[-1] - rows[below - 1]) / 2
                affordable = np.flatnonzero((parts_them & (worth >= worth[below - 1] - each))[: len(ranks)])
                edge = max(affordable, key=lambda edge: (ranks[edge], worth[edge], -abs(edge + 1 - below)))
                node.passes = np.append(_RISING[:-1] <= edge, node.passes[-1])
            parts[0].rows, parts[1].rows = self._parted(node, node.rows)
            order += parts
        self._prune(root, root.size)

    def _improve(self, root: Node, most: int, tick: Callable[[], None]) -> None:
        self._grow(root, max(2 * most, 8 * min(most, 64)))
        self._prune(root, most)
        for _ in range(2):
            tick()
            self._choose_again(root)

    def _actions(self, root: Node) -> dict[Node, int]:
        return {leaf: int(self._gains[leaf.rows].sum(axis=0).argmax()) for leaf in root.leaves()}

    def _grow(self, root: Node, most: int) -> None:
        waiting: list[tuple[float, int, Node, int, np.ndarray]] = []

        def consider(node: Node) -> None:
            gains = self._gains[node.rows]
            if len(node.rows) >= 2 * self._leaf_rows and -(regret := gains.sum(axis=0).max()) > self._least_gain:
                gain, field, passes = self._split(node.rows, self._smooth[node.rows], _explained)
                if gain > 0:
                    heapq.heappush(waiting, (regret, int(node.rows[0]), node, field, passes))

        leaves = list(root.leaves())
        for leaf in leaves:
            consider(leaf)
        for _ in range(most - len(leaves)):
            if waiting:
                _, _, node, field, passes = heapq.heappop(waiting)
                node.field, node.passes = field, passes
                node.yes, node.no = map(Node, self._parted(node, node.rows))
                consider(node.yes)
                consider(node.no)

    def _prune(self, root: Node, most: int, target: float = np.inf) -> None:
        """To the best subtree, or to the smallest whose worth reaches `target`.

        It is exact, by dynamic programming: `best[node][k]` is the most that k + 1 leaves under it can keep.
        """
        best: dict[Node, np.ndarray] = {}
        totals: dict[Node, np.ndarray] = {}
        order = [root]
        for node in order:
            while len(used := [part for part in node.children() if len(part.rows)]) == 1:  # a test that parts nothing
                vars(node).update(vars(used[0]))
            order += node.children()
        for node in reversed(order):
            parts = node.children()
            totals[node] = totals[parts[0]] + totals[parts[1]] if parts else self._gains[node.rows].sum(axis=0)
            best[node] = np.array([totals[node].max() - self._least_gain])
            if parts:
                short, long = sorted((best[part] for part in parts), key=len)
                joint = np.full(len(short) + len(long), -np.inf)
                for extra, kept in enumerate(short, 1):
                    np.maximum(joint[extra : extra + len(long)], kept + long, out=joint[extra : extra + len(long)])
                joint[0] = best[node][0]
                best[node] = joint[:most]
        enough = best[root] + self._least_gain * np.arange(1, len(best[root]) + 1) >= target
        sizes = [(root, int(min([best[root].argmax(), *np.flatnonzero(enough)[:1]])))]
        for node, extra in sizes:
            if extra:
                yes, no = node.children()
                shares = np.arange(max(0, extra - len(best[no])), min(extra, len(best[yes])))
                share = int(shares[(best[yes][shares] + best[no][extra - 1 - shares]).argmax()])
                sizes += [(yes, share), (no, extra - 1 - share)]
            else:
                node.yes = node.no = None

    def _choose_again(self, root: Node) -> None:
        """Each test sends its rows to whichever subtree serves them better (Carreira-Perpiñán and Tavallali, 2018)."""
        actions, order = self._actions(root), [root]
        for node in order:
            if parts := node.children():
                yes, no = (self._kept(part, node.rows, actions) for part in parts)
                targets = np.column_stack([yes - no, np.ones((len(yes), 2))])
                gain, field, passes = self._split(node.rows, targets, _rerouted)
                assert node.passes is not None
                if gain > abs((yes - no) @ (2.0 * node.passes[self._bins[node.rows, node.field]] - 1)) + 1e-12:
                    node.field, node.passes = field, passes
                    if (yes - no) @ (2.0 * passes[self._bins[node.rows, field]] - 1) < 0:
                        node.yes, node.no = node.no, node.yes
                parts = node.children()
                parts[0].rows, parts[1].rows = self._parted(node, node.rows)
                order += parts

    def _kept(self, top: Node, rows: np.ndarray, actions: dict[Node, int]) -> np.ndarray:
        """Each row's gain if it were sent to `top`."""
        chosen, stack = np.empty(len(rows), np.int64), [(top, np.arange(len(rows)))]
        while stack:
            node, places = stack.pop()
            if node.passes is None or node.yes is None:
                chosen[places] = actions[node]
            elif len(places):
                passed = node.passes[self._bins[rows[places], node.field]]
                stack += zip(node.children(), (places[passed], places[~passed]), strict=True)
        return self._gains[rows, chosen]

    def _parted(self, node: Node, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert node.passes is not None
        passed = node.passes[self._bins[rows, node.field]]
        return rows[passed], rows[~passed]

    def _split(
        self, rows: np.ndarray, targets: np.ndarray, worth: Callable[..., np.ndarray]
    ) -> tuple[float, int, np.ndarray]:
        """The best test. The last two columns of `targets` are weights and ones."""
        sums = np.zeros((self._bins.shape[1], BINS, targets.shape[1]))
        _histogram(self._bins, rows, targets, sums)
        total = sums[0].sum(axis=0)
        tried = [(field, order) for field in range(len(sums)) for order in self._orders(field, sums[field], total)]
        fields, orders = map(np.array, zip(*tried, strict=True))
        left = sums[fields[:, None], orders].cumsum(axis=1)
        enough = (left[..., -1] >= self._leaf_rows) & (total[-1] - left[..., -1] >= self._leaf_rows)
        gains = np.where(enough, worth(left, total - left), -np.inf)
        trial, first = np.unravel_index(gains.argmax(), gains.shape)
        last = first + np.count_nonzero(left[trial, first:, -1] == left[trial, first, -1]) - 1
        field, passes = int(fields[trial]), np.zeros(BINS, bool)
        passes[orders[trial, : (first + last) // 2 + 1]] = True
        larger = 2 * left[trial, first, -1] > total[-1]
        if self._ordered[field]:
            passes[-1] = passes[-1] if sums[field, -1, -1] else larger
        else:  # values that these rows lack go with the majority
            passes[sums[field, :, -1] == 0] = larger
        return float(gains[trial, first]), field, passes

    def _orders(self, field: int, sums: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        if self._ordered[field]:
            return [_RISING, np.roll(_RISING, 1)] if sums[-1, -1] else [_RISING]
        means = sums[:, :-2] / np.maximum(sums[:, -2:-1], 1e-300)
        varied = np.argsort(-(sums[:, -2] @ (means - total[:-2] / max(total[-2], 1e-300)) ** 2))[:3]
        return list(np.argsort(means[:, varied], axis=0, kind="stable").T)


_RISING = np.arange(BINS)


def _explained(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The fall in the weighted sum of squares."""
    sides = [
        (side[..., :-2] ** 2).sum(axis=-1) / np.maximum(side[..., -2], 1e-12) for side in (left, right, left + right)
    ]
    return sides[0] + sides[1] - sides[2]


def _rerouted(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.abs(left[..., 0] - right[..., 0])
