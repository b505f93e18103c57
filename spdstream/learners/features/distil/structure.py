"""Chooses a policy's splits: the smallest tree within noise of the best, and the served one while that is good enough.

A tree's worth is the sum of its rows' scores, with each rule taking its best action.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from spdstream.data.frame import Frame
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.distil.cuts import Cut, cuts_of
from spdstream.learners.features.distil.pruning import Node
from spdstream.learners.features.distil.splitting import Splitter
from spdstream.learners.features.distil.tree import TreeSearch
from spdstream.learners.features.encode.chunks import chunks
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.leaves import rule_places
from spdstream.policy.snapshot import Split

Splits = tuple[Split, ...]


class Structure:
    """`scores` is (rows, actions), and `errors` their posterior errors, as (rows, actions, draws)."""

    def __init__(
        self,
        states: Frame,
        rows: Design,
        scores: np.ndarray,
        errors: np.ndarray,
        config: FitConfig,
        tick: Callable[[], None],
    ) -> None:
        self._states, self._scores, self._errors, self._tick = states, scores, errors, tick
        self._weight, self._one_step = rows.weight.astype(float), not rows.discount.any()
        self._config = config

    def splits(self, fields: list[str], most: int, served: Splits | None = None) -> Splits:
        """The result is `served` itself unless another tree is better by more than the noise of the difference."""
        cuts = self._cuts(fields)
        search = self._search(cuts) if cuts else None
        best = _as_splits(search.best(most, self._tick), cuts) if search else ()
        actions = self._actions(best)
        allowance = self._allowance(actions)
        if served is not None and len(served) >= most:
            served = None
        if served is not None and self._is_near(served, actions, allowance):
            return served
        if not best:
            return best
        lost = self.lost_without(best, np.eye(self._scores.shape[1])[self._rule_actions(best)])
        needed = lost.keys() - _dispensable(lost, allowance / 2)
        cuts = [cut for cut in cuts if cut.field in needed] or cuts
        search, target = self._search(cuts), self._worth(actions) - allowance
        root = search.smallest(self._as_nodes(best, cuts), target, most, self._tick)
        if served:
            amended = search.smallest(self._as_nodes(served, cuts), target, most, self._tick)
            if search.worth(amended) >= min(target, search.worth(root)) and amended.size <= 1.25 * root.size + 2:
                root = amended
        search.round_thresholds(root, [cut.roundness for cut in cuts], self._config.rounding_allowance * allowance)
        return _as_splits(root, cuts)

    def regression(self, fields: list[str], targets: np.ndarray, most: int) -> Splits:
        """A greedy regression tree of `targets` (rows, columns), with up to `most` rules."""
        if not (cuts := self._cuts(fields)):
            return ()
        config, root = self._config, Node(np.arange(len(targets)))
        bins = np.column_stack([cut.bins(self._states) for cut in cuts]).astype(np.uint8)
        splitter = Splitter(bins, np.array([cut.edges is not None for cut in cuts]), config.mix_leaf_rows)
        weighted = np.column_stack([targets * self._weight[:, None], self._weight, np.ones(len(targets))])
        least = config.mix_split_gain * targets.var(axis=0).sum() * self._weight.sum()
        tests = {root: splitter.best(root.rows, weighted, rerouting=False)}
        for _ in range(most - 1):
            node = max(tests, key=lambda leaf: tests[leaf][0])
            gain, field, passes = tests.pop(node)
            if not gain > least:
                break
            passed = passes[bins[node.rows, field]]
            node.field, node.passes, node.yes, node.no = (
                field,
                passes,
                Node(node.rows[passed]),
                Node(node.rows[~passed]),
            )
            tests |= {part: splitter.best(part.rows, weighted[part.rows], rerouting=False) for part in node.children()}
        return _as_splits(root, cuts)

    def pilot(self, fields: list[str], most: int) -> Callable[[Frame], np.ndarray]:
        """A tree that is quick to find, as the number of the action that it takes in each state."""
        cuts = self._cuts(fields)
        splits = _as_splits(self._search(cuts).rough(most), cuts) if cuts else ()
        actions = self._rule_actions(splits)
        return lambda states: actions[rule_places(splits, states)]

    def lost_without(self, splits: Splits, chosen: np.ndarray) -> dict[str, float]:
        """By field, the worth that is lost when its values are dealt to other rows. `chosen` is (rules, actions)."""
        states = self._states[:10_000].under(tuple(dict.fromkeys(split.field for split in splits)))
        weight = self._weight[: len(states)] * self._weight.sum() / self._weight[: len(states)].sum()

        def worth(frame: Frame) -> float:
            return float(weight @ (chosen[rule_places(splits, frame)] * self._scores[: len(states)]).sum(axis=1))

        whole, lost = worth(states), {}
        for place, field in enumerate(states.names):
            cells = states.cells.copy()
            cells[:, place] = np.roll(cells[:, place], 1)
            lost[field] = max(whole - worth(Frame(states.names, cells, states.texts)), 0)
        return lost

    def _cuts(self, fields: list[str]) -> list[Cut]:
        return [cut for field in fields for cut in cuts_of(self._states, field)]

    def _search(self, cuts: list[Cut]) -> TreeSearch:
        bins = np.column_stack([cut.bins(self._states) for cut in cuts]).astype(np.uint8)
        ordered = np.array([cut.edges is not None for cut in cuts])
        return TreeSearch(bins, ordered, self._scores, self._weight, self._config.leaf_rows)

    def _rule_actions(self, splits: Splits) -> np.ndarray:
        places = rule_places(splits, self._states)
        return np.argmax(
            [np.bincount(places, self._weight * score, len(splits) + 1) for score in self._scores.T], axis=0
        )

    def _actions(self, splits: Splits) -> np.ndarray:
        """By row."""
        return self._rule_actions(splits)[rule_places(splits, self._states)]

    def _worth(self, actions: np.ndarray) -> float:
        """Less that of the best action in every row, as the search counts it."""
        return float(self._weight @ (self._scores[np.arange(len(actions)), actions] - self._scores.max(axis=1)))

    def _drawn_errors(self, actions: np.ndarray) -> np.ndarray:
        """The error of some actions' worth, in each draw."""
        return self._weight @ self._errors[np.arange(len(actions)), actions].astype(np.float32)

    def _allowance(self, actions: np.ndarray) -> float:
        """What a smaller tree may give up. Over many steps small mistakes compound, by leading to other states."""
        if self._one_step:
            return self._config.one_step_allowance * float(np.sqrt(np.mean(self._drawn_errors(actions) ** 2)))
        regret = 0.0
        for part in chunks(len(actions)):
            scores = self._scores[part]
            drawn = scores[:, :, None] + self._errors[part]
            regret += self._weight[part] @ (drawn.max(axis=1) - drawn[np.arange(len(scores)), scores.argmax(axis=1)])
        return self._config.regret_allowance * float(np.mean(regret))

    def _is_near(self, served: Splits, best: np.ndarray, allowance: float) -> bool:
        actions = self._actions(served)
        noise = np.sqrt(np.mean((self._drawn_errors(best) - self._drawn_errors(actions)) ** 2))
        return bool(self._worth(best) - self._worth(actions) <= allowance + noise)

    def _as_nodes(self, splits: Splits, cuts: list[Cut]) -> Node:
        """A split on a field that has no cut gives way to the side that most rows take."""
        places = {(cut.field, cut.edges is None): place for place, cut in enumerate(cuts)}
        root = Node(np.arange(len(self._states)))
        bins, waiting = [cut.bins(self._states) for cut in cuts], [(root, 0 if splits else -1)]
        for node, place in waiting:
            if place < 0:
                continue
            split = splits[place]
            if (field := places.get((split.field, split.at is None))) is None:
                alone = Split(split.field, -1, -2, split.at, split.among, split.missing)
                failed = rule_places((alone,), self._states.under((split.field,))[node.rows])
                waiting.append((node, split.no if 2 * failed.sum() > len(failed) else split.yes))
                continue
            node.field, node.passes = field, cuts[field].passes(split)
            passed = node.passes[bins[field][node.rows]]
            node.yes, node.no = Node(node.rows[passed]), Node(node.rows[~passed])
            waiting += [(node.yes, split.yes), (node.no, split.no)]
        return root


def _dispensable(lost: dict[str, float], allowance: float) -> set[str]:
    """The least important fields, as many as fit in the allowance. Dealing a field out loses twice what it gives."""
    ranked = sorted(lost, key=lost.__getitem__)
    return {
        field
        for field, total in zip(ranked, np.cumsum([lost[f] / 2 for f in ranked]), strict=True)
        if total < allowance
    }


def _as_splits(root: Node, cuts: list[Cut]) -> Splits:
    """In depth-first order, so that neighbouring rules read alike."""
    found: list[dict[str, Any]] = []
    waiting: list[tuple[Node, dict[str, Any], str]] = [(root, {}, "")]
    rules = 0
    while waiting:
        node, parent, side = waiting.pop()
        if node.yes is None or node.no is None or node.passes is None:
            parent[side] = rules = rules - 1
            continue
        test, turned = cuts[node.field].test(node.passes)
        parent[side] = len(found)
        found.append(test)
        yes, no = (node.no, node.yes) if turned else (node.yes, node.no)
        waiting += [(no, test, "no"), (yes, test, "yes")]
    return tuple(Split(**test) for test in found)
