"""Applies a tree of rules to many states at once."""

from collections.abc import Sequence

import numpy as np

from spdstream.data.frame import Frame, stored_as
from spdstream.data.labels import Label, Labels
from spdstream.policy import Policy
from spdstream.policy.snapshot import Choice, Entry, Split


def rule_places(splits: tuple[Split, ...], states: Frame) -> np.ndarray:
    """Each row's rule, counted from 0, as `Rules.number` finds it for one."""
    places, columns = np.zeros(len(states), np.int64), {}
    waiting = [(0, np.arange(len(states)))] if splits else []
    for place, rows in waiting:
        if place < 0:
            places[rows] = -1 - place
        elif len(rows):
            split = splits[place]
            if (key := (split.field, split.at is None)) not in columns:
                columns[key] = states.column(split.field).copy() if split.at is None else states.numbers(split.field)
            cells = columns[key][rows]
            passed = np.isin(cells, stored_as(split.among)) if split.at is None else cells <= split.at
            passed |= np.isnan(cells) & split.missing
            waiting += [(split.yes, rows[passed]), (split.no, rows[~passed])]
    return places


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
