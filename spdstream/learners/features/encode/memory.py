"""Chooses what to remember of a log's units, and adds each unit's past to its states as further fields."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spdstream.data.frame import TEXT, Frame
from spdstream.data.labels import Label, label_key, label_number, label_text
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.parts import RETIRED, part_values
from spdstream.learners.features.encode.sequences import Sequences
from spdstream.policy.caps import binds
from spdstream.policy.memory import (
    ANY,
    PAST,
    advance,
    left_of,
    past_names,
    recall,
    recall_caps,
    size_of,
    spend,
    tracks_of,
)
from spdstream.policy.snapshot import Cap, Memory
from spdstream.runtime.compiled import inlined, kernel

inlined(advance)
inlined(recall)
inlined(spend)
inlined(recall_caps)

_PERSISTENCE = (0.1, 0.97)  # outside these, a field is drawn anew at each step or is as good as its own mean
_BURST = 0.02  # of the mean gap; shorter ones are within one visit


def memory_for(
    log: Dataset, found: Sequences, discounting: Discounting, config: FitConfig, caps: tuple[Cap, ...] = ()
) -> Memory | None:
    """None if the log shows too little of its units' pasts, or if nothing lies ahead of its decisions."""
    discount = log.discount(discounting)
    is_linked = found.linked >= max(config.least_linked_rows, config.least_linked_share * len(log))
    if not (config.memory and is_linked and discount.any() and len(log.actions) > 1):
        return None
    gaps = found.elapsed[found.elapsed > 0]
    is_timed = 2 * len(gaps) > found.linked
    return Memory(
        caps=tuple(cap for cap in caps if cap.most) if is_timed else (),
        tracks=_tracks(log, config.most_tracks),
        decay=round(float(np.clip(np.median(discount[discount > 0]), *config.decays)), 2),
        reward=float(f"{log.reward.mean():.3g}"),
        numbers=_persistent(log, config.most_running_means),
        gap=float(f"{np.median(gaps[gaps > _BURST * gaps.mean()]):.2g}") if is_timed else None,
    )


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
        return np.column_stack([states.column(field) == 0 for field in self.fields]) @ self.bound & ~self.resting

    def applied(self, rows: Design, states: Frame) -> Design:
        """A spent cap's actions are only unsupported, so that the tree has a reason to ask what is left of it."""
        supported = rows.supported & ~self.barred(states)
        return replace(rows, supported=supported | self.resting & ~supported.any(axis=1, keepdims=True))


def barring(memory: Memory, actions: tuple[Label, ...]) -> Barring:
    bound = np.array([[binds(cap, action) for action in actions] for cap in memory.caps], bool)
    return Barring(list(map(left_of, memory.caps)), bound)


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


def _tracks(log: Dataset, most: int) -> dict[str, tuple[Label, ...]]:
    """The commonest actions, and all but the usual one together. Many quantities are counted from some sizes on."""
    counts = np.bincount(log.action, minlength=len(log.actions))
    sizes = np.array([label_number(action) for action in log.actions])
    if len(sizes) > most + 1 and np.isfinite(sizes).all():
        edges = np.quantile(sizes[log.action], np.arange(1, most + 1) / (most + 1), method="lower")
        edges = np.unique(edges.clip(max=np.sort(sizes)[-2]))
        sets = {f"up to {edges[0]:g}": sizes <= edges[0]} | {f"over {edge:g}": sizes > edge for edge in edges}
        return {name: tuple(log.actions[k] for k in np.flatnonzero(members)) for name, members in sets.items()}
    usual, *others = np.argsort(-counts, kind="stable")[: most + 1].tolist()
    if part_values(log.actions) is not None:
        anything = {f"anything but {label_text(log.actions[usual])}": ()}
        return (
            {label_text(log.actions[usual]): (log.actions[usual],)} | _part_tracks(log, counts, usual, most) | anything
        )
    tracks: dict[str, tuple[Label, ...]] = {
        label_text(log.actions[k]): (log.actions[k],) for k in (usual, *sorted(others))
    }
    return tracks | ({f"anything but {label_text(log.actions[usual])}": ()} if len(others) > 1 else {})


def _part_tracks(log: Dataset, counts: np.ndarray, usual: int, most: int) -> dict[str, tuple[Label, ...]]:
    """The values of the parts that have few, less each part's commonest. Creatives come and go, and get no track."""
    patterns: list[tuple[int, Label]] = []
    others = [(label_key(action), count) for action, count in zip(log.actions, counts.tolist(), strict=True)]
    keys = [(key, count) for place, (key, count) in enumerate(others) if isinstance(key, tuple) and place != usual]
    for place in range(width := min((len(key) for key, _ in keys), default=0)):
        values: Counter[int | str] = Counter()
        for key, count in keys:
            values[key[place]] += count
        for value, count in values.most_common()[1:] if len(values) <= most + 1 and RETIRED not in values else ():
            patterns.append((count, tuple(value if other == place else ANY for other in range(width))))
    kept = sorted(patterns, key=lambda one: -one[0])[:most]
    return dict(sorted((label_text(pattern), (pattern,)) for _, pattern in kept))


def _persistent(log: Dataset, most: int) -> tuple[str, ...]:
    """The numbers that may be noisy readings of something slow, with those nearest to the reward first."""
    going, nearness = log[np.flatnonzero(~log.done)[:20_000]], {}
    for name in going.state.names:
        columns = np.array([going.state.column(name), going.next_state.column(name), going.reward])
        columns = columns[:, (columns < TEXT).all(axis=0)]
        if 2 * columns.shape[1] > len(going) and np.ptp(columns[:2], axis=1).all():
            with np.errstate(invalid="ignore", divide="ignore"):
                _, persistence, with_reward = np.nan_to_num(np.corrcoef(columns)[0])
            if _PERSISTENCE[0] < persistence < _PERSISTENCE[1]:
                nearness[name] = abs(with_reward)
    return tuple(sorted(sorted(nearness, key=lambda name: -nearness[name])[:most]))
