"""The tree's pruning and its choice of a split, against brute force."""

import itertools

import numpy as np
import pytest

from spdstream.learners.features.distil.pruning import Node, prune
from spdstream.learners.features.distil.splitting import BINS, Splitter


def random_tree(rows, rng, depth):
    """Some of its tests part nothing."""
    node = Node(rows)
    if depth and len(rows) and rng.random() < 0.85:
        passed = rng.random(len(rows)) < rng.random()
        node.yes, node.no = (random_tree(rows[side], rng, depth - 1) for side in (passed, ~passed))
    return node


def subtrees(node, gains):
    """The number of leaves that hold rows, and the worth, of every way to prune it."""
    yield min(len(node.rows), 1), gains[node.rows].sum(axis=0).max()
    if node.children():
        for yes, no in itertools.product(*(subtrees(part, gains) for part in node.children())):
            yield yes[0] + no[0], yes[1] + no[1]


@pytest.mark.parametrize("leaf_cost", [1e-9, 0.3])
def test_no_subtree_is_better_and_none_that_reaches_the_target_is_smaller(leaf_cost):
    for rng in map(np.random.default_rng, range(150)):
        gains, most = rng.normal(size=(40, 3)), rng.integers(1, 13)
        root = random_tree(np.arange(40), rng, 4)
        options = [(size, worth) for size, worth in subtrees(root, gains) if size <= most]
        best = max(options, key=lambda option: option[1] - leaf_cost * option[0])
        target = rng.uniform(options[0][1] - 0.1, best[1])
        smallest = min((option for option in options if option[1] >= target), key=lambda one: (one[0], -one[1]))
        for aim, expected in ((np.inf, best), (target, smallest)):
            prune(tree := root.copy(), gains, most, leaf_cost, aim)
            worth = sum(gains[leaf.rows].sum(axis=0).max() for leaf in tree.leaves())
            assert (tree.size, worth) == pytest.approx(expected)


@pytest.mark.parametrize("ordered", [True, False])
def test_no_other_test_of_a_field_explains_more_of_one_target(ordered):
    values = [0, 3, 4, 9, 20, BINS - 1]
    sides = [set(side) for size in range(1, 6) for side in itertools.combinations(values, size)]
    if ordered:
        sides = [side for side in sides if sorted(side - {BINS - 1}) == values[: len(side - {BINS - 1})]]
    for rng in map(np.random.default_rng, range(20)):
        bins, target = rng.choice(values, (80, 1)).astype(np.uint8), rng.normal(size=80)

        def explained(passed, target=target):
            return sum(target[side].sum() ** 2 / side.sum() for side in (passed, ~passed)) - target.sum() ** 2 / 80

        targets = np.column_stack([target, np.ones((80, 2))])
        gain, _, passes = Splitter(bins, np.array([ordered]), 1).best(np.arange(80), targets, rerouting=False)
        assert gain == pytest.approx(max(explained(np.isin(bins[:, 0], list(side))) for side in sides))
        assert gain == pytest.approx(explained(passes[bins[:, 0]]))
