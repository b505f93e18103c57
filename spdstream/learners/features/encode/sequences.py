"""Puts a log's rows in the order in which each unit lived through them."""

from typing import NamedTuple

import numpy as np

from spdstream.data.arrays import mixed
from spdstream.data.frame import Frame
from spdstream.learners.features.encode.dataset import Dataset

_DISTINCT = 0.9  # of the states, for them to tell their rows apart
_SKIPPED = 1.5  # times the time to a row's next state; a row that comes later is not its next


class Sequences(NamedTuple):
    """The rows in `order`, one sequence after another. Along that order, `begins` marks each one's first row.

    `elapsed` is by row: the seconds until its next state, or NaN.
    """

    order: np.ndarray
    begins: np.ndarray
    elapsed: np.ndarray

    @property
    def linked(self) -> int:
        """How many rows follow another."""
        return int(np.count_nonzero(~self.begins))

    @property
    def depth(self) -> np.ndarray:
        """Along the order, how many rows of its sequence came before each."""
        places = np.arange(len(self.begins))
        return places - np.maximum.accumulate(np.where(self.begins, places, 0))


def sequences(log: Dataset) -> Sequences:
    """By units, and their times or steps. Without those, by the rows' order or else by matching states."""
    unknown, owner = np.full(len(log), np.nan), log.owner
    time, step, elapsed = (unknown if column is None else column for column in (log.time, log.step, log.elapsed))
    order = np.lexsort((step, time, owner))
    earlier, later = order[:-1], order[1:]
    follows = (owner[earlier] == owner[later]) & (owner[later] != 0) & ~log.done[earlier]
    waited, numbered = time[later] - time[earlier], step[later] - step[earlier]
    follows &= ~is_skipped(waited, elapsed[earlier]) & ((numbered == 1) | np.isnan(numbered))
    if (is_unordered := np.isnan(waited) & np.isnan(numbered)).any():
        own, following = _hashes(log.state), _hashes(log.next_state.under(log.state.names))
        follows &= ~is_unordered | (following[earlier] == own[later])
        if 2 * follows.sum() < np.count_nonzero(~log.done) and len(np.unique(own)) >= _DISTINCT * len(own):
            matched = _by_states(mixed(own ^ mixed(owner)), mixed(following ^ mixed(owner)), log.done)
            if np.count_nonzero(~matched[1]) > follows.sum():
                return Sequences(*matched, elapsed)
    elapsed = elapsed.copy()
    elapsed[earlier] = np.where(np.isnan(elapsed[earlier]) & follows, waited, elapsed[earlier])
    return Sequences(order, np.append(True, ~follows)[: len(log)], elapsed)


def is_skipped(waited: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Whether steps are missing between a row, whose next state came after `elapsed`, and one that came later."""
    return waited > _SKIPPED * elapsed + 1e-3


def _by_states(own: np.ndarray, following: np.ndarray, done: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row follows the only one that leads to its state, if no other row has that state."""
    rows = np.arange(len(own))
    keys, first, counts = np.unique(following, return_index=True, return_counts=True)
    places = np.searchsorted(keys, own).clip(max=len(keys) - 1)
    is_linked = (keys[places] == own) & (counts[places] == 1) & ~done[first[places]]
    is_linked &= np.bincount(places, is_linked, len(keys))[places] == 1
    head, depth = np.where(is_linked, first[places], rows), is_linked.astype(np.int64)
    for _ in range(len(own).bit_length()):  # each round doubles how far back a row sees
        head, depth = head[head], depth + depth[head]
    in_a_loop = is_linked[head]
    order = np.lexsort((depth, np.where(in_a_loop, rows, head)))
    return order, (~is_linked | in_a_loop)[order]


def _hashes(states: Frame) -> np.ndarray:
    bits = np.zeros(len(states), np.uint64)
    for column in states.cells.T:
        bits = mixed(bits ^ (np.nan_to_num(column, nan=np.pi) + 0.0).view(np.uint64))
    return bits


def ending_factors(log: Dataset, waiting: float = 1.0) -> np.ndarray:
    """How much more than usual an ending counts at each row's depth, with up to that share of further rows `waiting`.

    If all units began together, the last step holds only endings, and a unit's past would seem to foretell them.
    """
    if not (log.done.any() and log.owner.any()):
        return np.ones(len(log))
    found, depth = sequences(log), np.empty(len(log), np.int64)
    depth[found.order] = found.depth
    last = found.order[np.roll(found.begins, -1)]
    going = np.bincount(depth, ~log.done, depth.max() + 2)
    cut = np.bincount(depth[last] + 1, ~log.done[last], len(going)).astype(float)
    cut *= min(waiting * len(log) / max(cut.sum(), 1), 1)
    return ((going + 1) / (going + cut + 1))[depth] * (going.sum() + cut.sum() + 1) / (going.sum() + 1)
