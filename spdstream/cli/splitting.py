"""Parts a log into the rows to learn from and the rows that `--holdout` keeps back."""

from collections.abc import Callable, Iterator

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.frame import text_code
from spdstream.data.labels import label_key, label_text

Splitter = Callable[[Batch], tuple[Batch, Batch]]

_ALL_END = 0.9  # if this share of episodes end, a step is an age and not a date


def holdout_splitter(batches: Iterator[Batch], share: float, clustered: bool = False) -> Splitter:
    """From one pass over a log: a function that parts the next pass's batches into those to learn and those to hold.

    Clusters are held whole. Otherwise the latest rows are held, by their times or their steps, or else the last.
    """
    total, endings, times, steps, units, actions = 0, 0, [], [], [], []
    for batch in filter(len, batches):
        total, endings = total + batch.transitions, endings + int(batch.done.sum())
        times += [] if batch.time is None else [batch.time]
        steps += [] if batch.step is None else [batch.step]
        units += [] if batch.unit is None else [batch.unit]
        if clustered:
            codes = [text_code(label_text(label_key(action or 0))) for action in batch.action.values]
            actions.append(np.array(codes)[batch.action.codes])
    if clustered:
        moments = np.concatenate(times or steps) if times or steps else None
        held = _last_clusters(np.concatenate(units), np.concatenate(actions), moments, share)
        return _where(lambda batch: None if batch.unit is None else np.isin(batch.unit, held))
    if times:
        last_time = _last_learned(np.concatenate(times), share)
        return _where(lambda batch: None if batch.time is None else batch.time > last_time)
    # To hold back the last steps of every game would hide from the learner how games end.
    if steps and endings < _ALL_END * len(np.unique(np.concatenate(units))) and np.ptp(np.concatenate(steps)) > 0:
        last_step = _last_learned(np.concatenate(steps), share)
        return _where(lambda batch: None if batch.step is None else batch.step > last_step)
    return _after(max(round(total * (1 - share)), 1))


def _last_learned(moments: np.ndarray, share: float) -> float:
    distinct, sizes = np.unique(moments, return_counts=True)
    return float(distinct[_learned_groups(sizes, share) - 1])


def _learned_groups(sizes: np.ndarray, share: float) -> int:
    """How many of the first groups leave nearest to `share` of the rows. Each side gets one, if there are two."""
    nearest = int(np.abs(sizes.cumsum() - sizes.sum() * (1 - share)).argmin()) + 1
    return max(min(nearest, len(sizes) - 1), 1)


def _last_clusters(units: np.ndarray, actions: np.ndarray, moments: np.ndarray | None, share: float) -> np.ndarray:
    """Those that began last, among the clusters of each first action. Ties go by their keys, which are hashes."""
    keys, first, codes, sizes = np.unique(units, return_index=True, return_inverse=True, return_counts=True)
    began = np.full(len(keys), np.inf)
    np.minimum.at(began, codes, 0 if moments is None else moments)
    order = np.argsort(began, kind="stable")
    arms = [order[actions[first][order] == action] for action in np.unique(actions[first])]
    arms = arms if min(map(len, arms)) > 1 else [order]
    return np.concatenate([keys[arm[_learned_groups(sizes[arm], share) :]] for arm in arms])


def _where(is_held: Callable[[Batch], np.ndarray | None]) -> Splitter:
    def parted(batch: Batch) -> tuple[Batch, Batch]:
        held = is_held(batch)
        return (batch, batch[:0]) if held is None else (batch[~held], batch[held])

    return parted


def _after(transitions: int) -> Splitter:
    left = transitions

    def parted(batch: Batch) -> tuple[Batch, Batch]:
        nonlocal left
        rows = left if batch.count is None else int(np.searchsorted(batch.count.cumsum(), left, "right"))
        learned, held = batch[:rows], batch[rows:]
        left = 0 if len(held) else left - learned.transitions
        return learned, held

    return parted
