"""Finds a small decision tree that keeps as much as it can of each row's scores.

The direct aim, the sum of each leaf's best action's scores, is flat for most single splits. So the tree is grown
too large on smooth targets, pruned exactly by the direct aim, and then each split is chosen again given the rest.
"""

import heapq
from collections.abc import Callable

import numpy as np

from spdstream.learners.features.distil.pruning import Node, prune, totals
from spdstream.learners.features.distil.splitting import BINS, Splitter, route


class TreeSearch:
    """`bins` is by row and field. Bins of `ordered` fields are split at a threshold, and others into any two sets."""

    def __init__(
        self, bins: np.ndarray, ordered: np.ndarray, scores: np.ndarray, weight: np.ndarray, leaf_rows: int
    ) -> None:
        self._bins, self._leaf_rows = np.ascontiguousarray(bins), leaf_rows
        self._splitter = Splitter(self._bins, ordered, leaf_rows)
        loss = scores.max(axis=1, keepdims=True) - scores
        typical = float(np.median(np.sort(loss, axis=1)[:, min(1, loss.shape[1] - 1)])) + 1e-12
        self._gains = np.ascontiguousarray(-loss * weight[:, None])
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
        return sum(float(totals(self._gains, leaf.rows).max()) for leaf in root.leaves())

    def round_thresholds(self, root: Node, roundness: list[np.ndarray], allowance: float) -> None:
        """Moves each threshold to the roundest that it can afford. `roundness` ranks each ordered field's edges."""
        kept, each, order = self._kept(root), allowance / max(root.size - 1, 1), [root]
        for node in order:
            if not (parts := node.children()):
                continue
            assert node.passes is not None
            ranks, below = roundness[node.field], np.count_nonzero(node.passes[:-1])
            if 0 < below <= len(ranks):
                bins, (yes, no) = self._bins[node.rows, node.field], (kept(p, node.rows) for p in parts)
                worth, rows = (np.bincount(bins, by_row, BINS)[:-1].cumsum() for by_row in (yes - no, None))
                parts_them = np.minimum(rows, rows[-1] - rows) >= min(rows[below - 1], rows[-1] - rows[below - 1]) / 2
                affordable = np.flatnonzero((parts_them & (worth >= worth[below - 1] - each))[: len(ranks)])
                edge = max(affordable, key=lambda edge: (ranks[edge], worth[edge], -abs(edge + 1 - below)))
                node.passes = np.append(np.arange(BINS - 1) <= edge, node.passes[-1])
            parts[0].rows, parts[1].rows = self._parted(node, node.rows)
            order += parts
        self._prune(root, root.size)

    def _improve(self, root: Node, most: int, tick: Callable[[], None]) -> None:
        self._grow(root, max(2 * most, 8 * min(most, 64)))
        self._prune(root, most)
        for _ in range(2):
            tick()
            self._choose_again(root)

    def _grow(self, root: Node, most: int) -> None:
        waiting: list[tuple[float, int, Node, int, np.ndarray]] = []

        def consider(node: Node) -> None:
            regret = totals(self._gains, node.rows).max()
            if len(node.rows) >= 2 * self._leaf_rows and -regret > self._least_gain:
                gain, field, passes = self._splitter.best(node.rows, self._smooth.take(node.rows, 0), rerouting=False)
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
        prune(root, self._gains, most, self._least_gain, target)

    def _choose_again(self, root: Node) -> None:
        """Each test sends its rows to whichever subtree serves them better (Carreira-Perpiñán and Tavallali, 2018)."""
        kept, order = self._kept(root), [root]
        for node in order:
            if parts := node.children():
                yes, no = (kept(part, node.rows) for part in parts)
                targets = np.column_stack([yes - no, np.ones((len(yes), 2))])
                gain, field, passes = self._splitter.best(node.rows, targets, rerouting=True)
                assert node.passes is not None
                if gain > abs((yes - no) @ (2.0 * node.passes[self._bins[node.rows, node.field]] - 1)) + 1e-12:
                    node.field, node.passes = field, passes
                    if (yes - no) @ (2.0 * passes[self._bins[node.rows, field]] - 1) < 0:
                        node.yes, node.no = node.no, node.yes
                parts = node.children()
                parts[0].rows, parts[1].rows = self._parted(node, node.rows)
                order += parts

    def _kept(self, root: Node) -> Callable[[Node, np.ndarray], np.ndarray]:
        """Gives some rows' gains if they were sent to one of the nodes, as that node's subtree stands now."""
        order = [root]
        for node in order:
            order += node.children()
        places = {node: place for place, node in enumerate(order)}
        nodes, passes = np.zeros((len(order), 3), np.int64), np.zeros((len(order), BINS), bool)
        for node, place in places.items():
            if parts := node.children():
                nodes[place], passes[place] = (node.field, places[parts[0]], places[parts[1]]), node.passes
            else:
                nodes[place, :2] = -1, totals(self._gains, node.rows).argmax()

        def kept(top: Node, rows: np.ndarray) -> np.ndarray:
            actions = np.empty(len(rows), np.int64)
            route(self._bins, rows, nodes, passes, places[top], actions)
            return self._gains.take(rows * self._gains.shape[1] + actions)

        return kept

    def _parted(self, node: Node, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert node.passes is not None
        passed = node.passes[self._bins[rows, node.field]]
        return rows[passed], rows[~passed]
