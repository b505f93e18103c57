"""A tree over rows, and its exact pruning."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spdstream.learners.features.distil.splitting import add_rows
from spdstream.runtime.compiled import kernel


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


def totals(gains: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each action's sum of `gains` over these rows."""
    total = np.zeros(gains.shape[1])
    add_rows(gains, rows, total)
    return total


def prune(root: Node, gains: np.ndarray, most: int, leaf_cost: float, target: float = np.inf) -> None:
    """To the subtree of up to `most` leaves that is best after `leaf_cost`, or to a smaller one that reaches `target`.

    A subtree's worth is the sum of `gains` (rows, actions), with each leaf taking its best action. The search is exact,
    by dynamic programming: `best[node][k]` is the most that k + 1 leaves under that node can keep.
    """
    best: dict[Node, np.ndarray] = {}
    sums: dict[Node, np.ndarray] = {}
    order = [root]
    for node in order:
        while len(used := [part for part in node.children() if len(part.rows)]) == 1:  # a test that parts nothing
            vars(node).update(vars(used[0]))
        order += node.children()
    for node in reversed(order):
        parts = node.children()
        sums[node] = sums[parts[0]] + sums[parts[1]] if parts else totals(gains, node.rows)
        best[node] = np.full(min(sum(len(best[part]) for part in parts) or 1, most), -np.inf)
        best[node][0] = sums[node].max() - leaf_cost
        if parts:
            _combine(best[parts[0]], best[parts[1]], best[node])
    enough = best[root] + leaf_cost * np.arange(1, len(best[root]) + 1) >= target
    sizes = [(root, int(min([best[root].argmax(), *np.flatnonzero(enough)[:1]])))]
    for node, extra in sizes:
        if extra:
            yes, no = node.children()
            shares = np.arange(max(0, extra - len(best[no])), min(extra, len(best[yes])))
            share = int(shares[(best[yes][shares] + best[no][extra - 1 - shares]).argmax()])
            sizes += [(yes, share), (no, extra - 1 - share)]
        else:
            node.yes = node.no = None


@kernel
def _combine(yes: np.ndarray, no: np.ndarray, joint: np.ndarray) -> None:
    for first in range(len(yes)):
        for second in range(min(len(no), len(joint) - first - 1)):
            joint[first + second + 1] = max(joint[first + second + 1], yes[first] + no[second])
