"""Gives a forecast's rows their units' pasts, and judges what even those pasts miss."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spdstream.data.frame import Frame
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.encode.dataset import Dataset, join_datasets
from spdstream.learners.features.encode.memory import with_past
from spdstream.learners.features.encode.sample import random_order
from spdstream.learners.features.encode.sequences import sequences
from spdstream.learners.features.encode.summaries import memory_for
from spdstream.policy.following import Past
from spdstream.policy.memory import PAST
from spdstream.policy.snapshot import Memory

_LATER_STEPS = 12
_TRACE = 0.8  # the λ of the later errors


class Remembered(NamedTuple):
    """The fresh rows in random `order`. Unless `memory` is None, they hold their pasts, and are numbered in turn."""

    log: Dataset
    order: np.ndarray
    memory: Memory | None


def with_pasts(fresh: Dataset, earlier: Dataset | None, memory: Memory | None, discounting: Discounting) -> Remembered:
    """`earlier` rows only give the fresh ones a past. The `memory` is the policy's own, if it has one."""
    order, whole = random_order(fresh), fresh
    if earlier is not None and len(earlier := _before(earlier, fresh)):
        whole = join_datasets([earlier, fresh])
    found = sequences(whole)
    if (own := memory_for(whole, found, discounting, DEFAULT)) is None:
        return Remembered(fresh[order], order, None)
    episode, step = np.empty(len(whole), np.int64), np.empty(len(whole))
    episode[found.order], step[found.order] = found.begins.cumsum(), np.arange(len(whole))
    log = replace(with_past(whole, found, memory or own), episode=episode, step=step)[len(whole) - len(fresh) :]
    log = replace(log.under(fresh.actions), unit=log.episode if fresh.unit is None else log.unit)
    return Remembered(log[order], order, memory or own)


def without_ages(log: Dataset) -> Dataset:
    """Without the parts of the past that only rise. Fresh rows span few ages, so their futures lie outside."""
    going = log[~log.done]
    falls = np.count_nonzero(going.next_state.cells < going.state.cells, axis=0).tolist()
    names = tuple(name for name, fell in zip(log.state.names, falls, strict=True) if fell or not name.startswith(PAST))
    return replace(log, state=log.state.under(names), next_state=log.next_state.under(names))


def as_new_units(states: Frame, memory: Memory) -> Frame:
    """The states with an empty past."""
    past = Past(memory).fields(dict.fromkeys(memory.numbers), None)
    cells = np.tile(np.array(list(past.values()), float), (len(states), 1))
    for place, field in enumerate(memory.numbers, len(past) - len(memory.numbers) - 2 * len(memory.caps)):
        cells[:, place] = states.numbers(field)
    return Frame(states.names + tuple(past), np.hstack([states.cells, cells]), states.texts)


def later_errors(log: Dataset, error: np.ndarray, discount: np.ndarray) -> np.ndarray:
    """By row, the fading sum of its unit's later errors δ. If the state and the past were all, its mean would be 0."""
    assert log.step is not None and log.episode is not None
    order = np.argsort(log.step)
    follows = (np.diff(log.step[order]) == 1) & (np.diff(log.episode[order]) == 0)
    carried, later = _TRACE * discount[order][:-1] * follows, np.zeros(len(log))
    for _ in range(_LATER_STEPS):
        later[order[:-1]] = carried * (error + later)[order[1:]]
    return later


def _before(earlier: Dataset, fresh: Dataset) -> Dataset:
    """The rows of the fresh rows' units that came before all of those. Rows with no order count as before."""
    units, places = np.unique(fresh.owner, return_inverse=True)
    earlier = earlier[np.isin(earlier.owner, units) & (earlier.owner != 0)]
    for name in ("time", "step"):
        if (now := getattr(fresh, name)) is not None and (then := getattr(earlier, name)) is not None:
            first = np.full(len(units), np.inf)
            np.fmin.at(first, places, now)
            if np.isfinite(first).any():
                return earlier[then < first[np.searchsorted(units, earlier.owner)]]
    return earlier
