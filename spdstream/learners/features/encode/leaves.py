"""Applies a tree of rules to many states at once."""

from collections.abc import Sequence

import numpy as np

from spdstream.data.frame import Frame, stored_as
from spdstream.data.labels import Label, Labels
from spdstream.policy import Policy
from spdstream.policy.snapshot import Choice, Entry, Split
from spdstream.runtime.compiled import kernel


def rule_places(splits: tuple[Split, ...], states: Frame) -> np.ndarray:
    """Each row's rule, counted from 0, as `Rules.number` finds it for one."""
    places = np.zeros(len(states), np.int64)
    if not splits:
        return places
    keys = [(split.field, split.at is None) for split in splits]
    columns = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    cells = np.column_stack([states.column(field) if is_text else states.numbers(field) for field, is_text in columns])
    among = [stored_as(split.among) if split.at is None else [] for split in splits]
    nodes = np.array([(columns[key], s.yes, s.no, s.missing) for key, s in zip(keys, splits, strict=True)], np.int64)
    thresholds = np.array([np.nan if split.at is None else split.at for split in splits], float)
    starts = np.cumsum([0, *map(len, among)])
    _descend(np.ascontiguousarray(cells, float), nodes, thresholds, starts, np.concatenate(among), places)
    return places


@kernel
def _descend(
    cells: np.ndarray, nodes: np.ndarray, at: np.ndarray, starts: np.ndarray, among: np.ndarray, places: np.ndarray
) -> None:
    """A node is its column, its two children, and whether a missing value passes. Its texts begin at its start."""
    for row in range(len(cells)):
        node = 0
        while node >= 0:
            cell = cells[row, nodes[node, 0]]
            passes = nodes[node, 3] != 0 if np.isnan(cell) else cell <= at[node]
            for place in range(starts[node], starts[node + 1]):
                passes |= cell == among[place]
            node = nodes[node, 1 if passes else 2]
        places[row] = -1 - node


def rule_shares(policy: Policy, states: Frame, actions: tuple[Label, ...]) -> np.ndarray:
    """A tree's probability of each of `actions`, by row."""
    choices = policy.snapshot.states or (policy.snapshot.fallback,)
    return by_action(choices, actions)[rule_places(policy.snapshot.splits, states)]


def by_action(choices: Sequence[Entry | Choice], actions: Sequence[Label]) -> np.ndarray:
    """Each choice's probability of each of `actions`."""
    labels, table = Labels(actions), np.zeros((len(choices), len(actions) + 1))
    for row, choice in zip(table, choices, strict=True):
        row[list(map(labels.find, choice.actions))] = choice.probabilities
    return table[:, :-1]
