"""Lays a solved policy out as the entries of a snapshot."""

from collections.abc import Iterator
from itertools import pairwise, repeat
from typing import Any

import numpy as np

from spdstream.data.labels import Label, label_key, label_order
from spdstream.learners.budgets import Budget, excess_costs
from spdstream.learners.tabular.exploration import Exploration
from spdstream.learners.tabular.model import EmpiricalModel
from spdstream.learners.tabular.offers import Offers
from spdstream.learners.tabular.optimism import optimistic_policy
from spdstream.learners.tabular.saddle import Saddle
from spdstream.learners.tabular.solving import SolvedPolicy
from spdstream.policy.snapshot import Choice, Entry

_DIGITS = 12  # beyond these, probabilities differ only by the order in which counts were summed
_FEWEST_OFFERED, _LISTED_CELLS = 16, 200_000
_SLICE = 256  # states converted at a time, so that no single call holds the GIL for long


def snapshot_parts(
    saddle: Saddle,
    exploration: Exploration,
    outcome: SolvedPolicy,
    budgets: list[Budget],
    declared: list[Label],
    offers: Offers | None,
) -> dict[str, Any]:
    """With `offers`, the entries also say what explorers try."""
    model = saddle.model
    scores = np.array([sweep.q - sweep.penalty for sweep in outcome.solution.sweeps])
    scores -= (outcome.prices @ excess_costs(budgets, model.actions))[model.pair_action]
    known = len({*map(label_key, model.actions), *map(label_key, declared)})
    optimistic = (
        optimistic_policy(model, saddle.gamma, saddle.horizon, outcome.values, offers.untried(model, known))
        if offers
        else None
    )
    return {
        "states": _state_entries(exploration, outcome.policy, outcome.values, bool(saddle.horizon), scores, optimistic),
        "fallback": _fallback_choice(exploration),
        "terminal": tuple(model.terminal),
        "solve": outcome.report,
        "budgets": outcome.budgets,
    }


def _fallback_choice(exploration: Exploration) -> Choice:
    """The log's overall action frequencies, with exploration."""
    model, actions = exploration.model, exploration.actions
    shares = np.bincount(model.pair_action, model.count, len(actions)) / model.count.sum() * (1 - exploration.rate)
    explored = exploration.declared if len(exploration.declared) else np.arange(len(actions))
    shares[explored] += exploration.rate / len(explored)
    order = _sorted_actions(exploration)
    return Choice(tuple(actions[k] for k in order), tuple(shares[order].round(_DIGITS).tolist()))


def _state_entries(
    exploration: Exploration,
    policy: np.ndarray,
    values: np.ndarray,
    periods: bool,
    scores: np.ndarray,
    optimistic: np.ndarray | None,
) -> tuple[Entry, ...]:
    """Each array has a row for each period."""
    model = exploration.model
    order = _sorted_actions(exploration)
    rank, width = np.argsort(order), len(order)
    # One cell for each action that a state lists: the logged ones, and those that exploration may try.
    logged = model.pair_state.astype(np.int64) * width + rank[model.pair_action]
    offered = _offered(exploration, len(policy))
    explored = (np.arange(model.size)[:, None] * width + rank[offered]).ravel()
    cells = np.union1d(logged, explored) if len(explored) else np.sort(logged)
    logged_cells = np.searchsorted(cells, logged)
    starts = np.searchsorted(cells, np.arange(model.size + 1) * width)

    labels = np.fromiter((exploration.actions[k] for k in order), object, width)
    counts = np.zeros(len(cells))
    counts[logged_cells] = model.count
    actions = list(_tuples(labels[cells % width], starts))
    evidence = list(_tuples(_tidy(counts), starts))
    visits = _tidy(model.visits).tolist()

    entries: list[Entry] = []
    for period, (chosen, value) in enumerate(zip(policy, values, strict=True)):
        shares = np.zeros(len(cells))
        if len(explored):
            shares[logged_cells] = (1 - exploration.rate) * chosen
            shares[np.searchsorted(cells, explored)] += exploration.rate / offered.shape[1]
        else:
            shares[logged_cells] = exploration.modelled(chosen)
        rows = _tuples(_boxed(shares.round(_DIGITS)), starts)
        ranks, optimistic_shares = np.full(len(cells), None, object), np.zeros(len(cells))
        ranks[logged_cells] = _boxed(_short(scores[period], model))
        optimistic_shares[logged_cells] = 0 if optimistic is None else optimistic[period].round(4)
        optimistic_rows = repeat(()) if optimistic is None else _tuples(_boxed(optimistic_shares), starts)
        entries += map(
            Entry,
            model.states,
            actions,
            rows,
            value.tolist(),
            visits,
            evidence,
            repeat(period if periods else None),
            _tuples(ranks, starts),
            repeat(None),
            optimistic_rows,
        )
    return tuple(entries)


def _offered(exploration: Exploration, periods: int) -> np.ndarray:
    """By state, the declared actions that it explores. If listing all would dwarf the pairs seen, each state gets
    some, drawn anew as the log grows.
    """
    model, declared = exploration.model, exploration.declared
    most = max(_FEWEST_OFFERED, max(_LISTED_CELLS // periods, 2 * len(model.count)) // model.size)
    if len(declared) <= most:
        return declared[None]
    rng = np.random.default_rng(round(model.count.sum()))
    return rng.permutation(declared)[
        (rng.integers(len(declared), size=(model.size, 1)) + np.arange(most)) % len(declared)
    ]


def _short(scores: np.ndarray, model: EmpiricalModel) -> np.ndarray:
    """Each score less its state's best, to three digits: they only rank the actions."""
    gaps = scores - np.maximum.reduceat(scores, model.pair_starts[:-1])[model.pair_state]
    gaps[gaps > -1e-9 * np.abs(scores).max()] = 0
    scale = 10.0 ** (2 - np.floor(np.log10(np.maximum(-gaps, 1e-15))))
    return (gaps * scale).round() / scale + 0.0


def _sorted_actions(exploration: Exploration) -> list[int]:
    return sorted(range(len(exploration.actions)), key=lambda k: label_order(exploration.actions[k]))


def _tidy(counts: np.ndarray) -> np.ndarray:
    """Whole counts as integers. Faded ones keep the seven digits that matter."""
    if (counts == counts.round()).all() and counts.max() < 2**53:
        return counts.astype(np.int64)
    scale = 10.0 ** (6 - np.floor(np.log10(np.maximum(counts, 1e-15))))
    return (counts * scale).round() / scale


def _boxed(numbers: np.ndarray) -> np.ndarray:
    """As Python floats, one for each distinct value: a float takes three times the room of its place in a tuple."""
    distinct, places = np.unique(numbers, return_inverse=True)
    return distinct.astype(object)[places]


def _tuples(cells: np.ndarray, starts: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Equal rows are one object: most states list the same actions, and many are certain of one."""
    shared: dict[tuple[Any, ...], tuple[Any, ...]] = {}
    for first in range(0, len(starts) - 1, _SLICE):
        edges = starts[first : first + _SLICE + 1]
        part = tuple(cells[edges[0] : edges[-1]].tolist())
        for start, stop in pairwise((edges - edges[0]).tolist()):
            yield shared.setdefault(row := part[start:stop], row)
