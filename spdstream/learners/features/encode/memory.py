"""Adds each unit's past to its states as further fields."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spdstream.data.frame import Frame
from spdstream.data.labels import Label
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.sequences import Sequences
from spdstream.policy.caps import binds
from spdstream.policy.memory import PAST, advance, left_of, past_names, recall, recall_caps, size_of, spend, tracks_of
from spdstream.policy.snapshot import Memory
from spdstream.runtime.compiled import inlined, kernel

inlined(advance)
inlined(recall)
inlined(spend)
inlined(recall_caps)


def with_past(log: Dataset, found: Sequences, memory: Memory) -> Dataset:
    sums = np.zeros((1, size_of(memory)))
    return advanced(log, found, memory, sums, np.zeros(len(log), np.int64))


def advanced(log: Dataset, found: Sequences, memory: Memory, sums: np.ndarray, slots: np.ndarray) -> Dataset:
    """The log with its past. Each row reads and advances the `sums` at its slot, which a first row clears."""
    names = past_names(memory)
    now, later = np.empty((2, len(log), len(names)))
    steps = np.nan_to_num(found.elapsed / (memory.gap or np.nan), nan=1.0)
    known = (
        log.reward if log.known_reward is None else np.where(np.isnan(log.known_reward), log.reward, log.known_reward)
    )
    numbers = np.empty((2, len(log), len(memory.numbers)))
    for place, field in enumerate(memory.numbers):
        numbers[:, :, place] = log.state.numbers(field), log.next_state.numbers(field)
    taken = np.array([tracks_of(memory, action) for action in log.actions])[log.action]
    rows = found.order, found.begins, slots, taken, known - memory.reward, steps, numbers[0], numbers[1]
    _walk(*rows, memory.reward, memory.decay, sum(cap.most for cap in memory.caps), sums, now, later)
    if memory.caps and memory.gap:
        sizes, spans = np.array([cap.most for cap in memory.caps]), np.array([cap.seconds for cap in memory.caps])
        binding, of_caps = barring(memory, log.actions).bound.T[log.action], np.empty((2, len(log), 2 * len(sizes)))
        _walk_caps(
            found.order, found.begins, slots, binding, steps, sizes, spans / memory.gap, sums, of_caps[0], of_caps[1]
        )
        now[:, -2 * len(sizes) :], later[:, -2 * len(sizes) :] = of_caps
    later[log.done] = np.nan

    def widened(states: Frame, past: np.ndarray) -> Frame:
        return Frame(states.names + names, np.hstack([states.cells, past.astype(np.float32)]), states.texts)

    return replace(log, state=widened(log.state, now), next_state=widened(log.next_state, later))


@dataclass(frozen=True)
class Barring:
    """The `fields` that say what is left of each cap, and the actions that each has `bound`, as (caps, actions)."""

    fields: list[str]
    bound: np.ndarray

    @property
    def resting(self) -> np.ndarray:
        """The actions that the fewest caps bind."""
        return self.bound.sum(axis=0) == self.bound.sum(axis=0).min()

    def barred(self, states: Frame) -> np.ndarray:
        """(rows, actions). The old campaigns may have had no cap, and a policy must keep it all the same."""
        is_spent = np.array([states.column(field) == 0 for field in self.fields], bool)
        return is_spent.reshape(len(self.fields), len(states)).T @ self.bound & ~self.resting

    def applied(self, rows: Design, states: Frame) -> Design:
        """A spent cap's actions are only unsupported, so that the tree has a reason to ask what is left of it."""
        supported = rows.supported & ~self.barred(states)
        return replace(rows, supported=supported | self.resting & ~supported.any(axis=1, keepdims=True))


def barring(memory: Memory, actions: tuple[Label, ...]) -> Barring:
    bound = np.array([[binds(cap, action) for action in actions] for cap in memory.caps], bool)
    return Barring(list(map(left_of, memory.caps)), bound.reshape(-1, len(actions)))


def without_past(log: Dataset) -> Dataset:
    names = tuple(name for name in log.state.names if not name.startswith(PAST))
    return replace(log, state=log.state.under(names), next_state=log.next_state.under(names))


@kernel
def _walk(
    order: np.ndarray,
    begins: np.ndarray,
    slots: np.ndarray,
    taken: np.ndarray,
    surprise: np.ndarray,
    steps: np.ndarray,
    numbers: np.ndarray,
    next_numbers: np.ndarray,
    usual: float,
    decay: float,
    held: int,
    sums: np.ndarray,
    now: np.ndarray,
    later: np.ndarray,
) -> None:
    """The last `held` sums are the caps'."""
    for place, row in enumerate(order):
        own = sums[slots[row]]
        for cell in range(len(own) - held if begins[place] else 0):
            own[cell] = 0.0
        recall(own, taken.shape[1], usual, numbers[row], now[row])
        advance(own, taken[row], surprise[row], numbers[row], steps[row], decay)
        recall(own, taken.shape[1], usual, next_numbers[row], later[row])


@kernel
def _walk_caps(
    order: np.ndarray,
    begins: np.ndarray,
    slots: np.ndarray,
    binding: np.ndarray,
    steps: np.ndarray,
    sizes: Any,
    spans: Any,
    sums: Any,
    now: np.ndarray,
    later: np.ndarray,
) -> None:
    first = sums.shape[1] - sizes.sum()
    for place, row in enumerate(order):
        own = sums[slots[row], first:]
        for cell in range(len(own) if begins[place] else 0):
            own[cell] = 0.0
        recall_caps(own, sizes, now[row])
        spend(own, sizes, spans, binding[row], steps[row])
        recall_caps(own, sizes, later[row])
