"""Chooses what to remember of a log's units."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from spdstream.data.frame import TEXT
from spdstream.data.labels import Label, label_key, label_number, label_text
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.parts import RETIRED, part_values
from spdstream.learners.features.encode.resting import resting_actions
from spdstream.learners.features.encode.sequences import Sequences
from spdstream.policy.memory import ANY
from spdstream.policy.snapshot import Cap, Memory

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
    decay = round(float(np.clip(np.median(discount[discount > 0]), *config.decays)), 2)
    gap = float(f"{np.median(gaps[gaps > _BURST * gaps.mean()]):.2g}") if is_timed else None
    resting = partial(resting_actions, log, found, decay=decay, gap=gap, config=config)
    return Memory(
        caps=tuple(cap for cap in caps if cap.most) if is_timed else (),
        tracks=_tracks(log, config.most_tracks, resting),
        decay=decay,
        reward=float(f"{log.reward.mean():.3g}"),
        numbers=_persistent(log, config.most_running_means),
        gap=gap,
    )


def _tracks(log: Dataset, most: int, resting: Callable[[list[int]], list[int]]) -> dict[str, tuple[Label, ...]]:
    """The commonest actions, and all but each `resting` one. Many quantities are counted from some sizes on."""
    counts = np.bincount(log.action, minlength=len(log.actions))
    sizes = np.array([label_number(action) for action in log.actions])
    if len(sizes) > most + 1 and np.isfinite(sizes).all():
        edges = np.quantile(sizes[log.action], np.arange(1, most + 1) / (most + 1), method="lower")
        edges = np.unique(edges.clip(max=np.sort(sizes)[-2]))
        sets = {f"up to {edges[0]:g}": sizes <= edges[0]} | {f"over {edge:g}": sizes > edge for edge in edges}
        return {name: tuple(log.actions[k] for k in np.flatnonzero(members)) for name, members in sets.items()}
    common = np.argsort(-counts, kind="stable")[: most + 1].tolist()
    usual, *further = resting(common)
    others = [action for action in common if action != usual]
    if part_values(log.actions) is not None:
        anything = {f"anything but {label_text(log.actions[usual])}": ()}
        return (
            {label_text(log.actions[usual]): (log.actions[usual],)} | _part_tracks(log, counts, usual, most) | anything
        )
    tracks: dict[str, tuple[Label, ...]] = {
        label_text(log.actions[k]): (log.actions[k],) for k in (usual, *sorted(others))
    }
    if len(others) > 1:
        tracks[f"anything but {label_text(log.actions[usual])}"] = ()
    for action in further:
        tracks[f"anything but {label_text(log.actions[action])}"] = log.actions[:action] + log.actions[action + 1 :]
    return tracks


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
