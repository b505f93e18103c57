"""Frees the places of actions that are no longer on offer. Their rows stay, under one pooled name for each part."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.columns import Coded
from spdstream.data.labels import Label, label_key
from spdstream.data.transition import Offer
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.parts import RETIRED, part_values

MAX_ACTIONS = 200
_ROOMY = 64  # with no more actions than this, none is pooled
_ROOMY_PARTS = 24  # the same for actions with parts, whose every value takes room from the fields in a fit
_PATIENCE = 30 * 86_400.0
_WEEK = 7 * 86_400.0
_PATIENT_ROWS = 5000  # for rows without times

Pooling = dict[Label, Label]  # by key


def is_pooled(action: Label) -> bool:
    return RETIRED in (action if isinstance(action, tuple) else (action,))


class OnOffer:
    """When each action was last taken or allowed: at what time, or NaN, and in which row."""

    def __init__(self, known: Dataset | None = None) -> None:
        self._last: dict[Label, tuple[float, int]] = {}
        self._rows = 0
        if known is not None:
            offered = _offered(known)
            times = np.full(len(known), np.nan) if known.time is None else known.time
            self._last = {
                label_key(action): (float(np.fmax.reduce(times[rows], initial=np.nan)), len(known))
                for action, rows in zip(known.actions, offered.T, strict=True)
            }
            self._rows = len(known)

    def __len__(self) -> int:
        return len(self._last)

    def after(self, batch: Batch) -> tuple[dict[Label, tuple[float, int]], Pooling]:
        """What it would hold with these rows, and how the retired actions would be pooled."""
        last, times = dict(self._last), np.full(len(batch), np.nan) if batch.time is None else batch.time
        for column in filter(None, (batch.action, batch.offer)):
            latest, rows = np.full(len(column.values), np.nan), np.zeros(len(column.values), np.int64)
            np.fmax.at(latest, column.codes, times)
            rows[column.codes] = self._rows + np.arange(len(batch))
            for code in column.used().tolist():
                value = column.values[code]
                for key in map(label_key, value.actions if isinstance(value, Offer) else [value] * (value is not None)):
                    time, row = last.get(key, (np.nan, 0))
                    last[key] = float(np.fmax(time, latest[code])), max(row, int(rows[code]))
        pooling = _pooling(last, self._rows + len(batch))
        return {pooling.get(key, key): seen for key, seen in last.items()}, pooling

    def admit(self, batch: Batch) -> Pooling:
        self._last, pooling = self.after(batch)
        self._rows += len(batch)
        return pooling


def off_offer(log: Dataset) -> np.ndarray:
    """By action, whether no policy should choose it: it is pooled, replaced, or left out of all the latest lists.

    A fit may still name one whose rows have since been pooled, so that the log has none.
    """
    found = np.array(list(map(is_pooled, log.actions))) | _replaced(log).any(axis=0) | ~_offered(log).any(axis=0)
    if log.restricted is not None and log.time is not None and np.isfinite(log.time).any():
        recent = log[log.time > np.nanmax(log.time) - _PATIENCE]
        if recent.restricted is not None and recent.restricted.all() and len(recent) >= 10 * len(log.actions):
            found |= ~_offered(recent).any(axis=0)
    return found if not found.all() else ~found


def passing_places(log: Dataset) -> tuple[int, ...]:
    """The parts whose values come and go."""
    pooled = {place for action in log.actions for place, value in _placed(action) if value == RETIRED}
    return tuple(sorted(pooled | set(np.flatnonzero(_replaced(log).any(axis=1)).tolist())))


def pooled_batch(batch: Batch, pooling: Pooling) -> Batch:
    def pooled(action: Label | None) -> Label | None:
        return None if action is None else pooling.get(label_key(action), action)

    def pooled_offer(offer: Offer | None) -> Offer | None:
        if offer is None:
            return None
        shares: dict[Label, float | None] = {}
        for action, share in zip(map(pooled, offer.actions), offer.probabilities, strict=True):
            assert action is not None
            before = shares.get(action, 0.0)
            shares[action] = None if share is None or before is None else before + share
        return Offer(tuple(shares), tuple(shares.values()), offer.complete)

    offer = batch.offer and Coded(list(map(pooled_offer, batch.offer.values)), batch.offer.codes)
    return replace(batch, action=Coded(list(map(pooled, batch.action.values)), batch.action.codes), offer=offer)


def _replaced(log: Dataset) -> np.ndarray:
    """(places, actions): whether that part, such as a creative, has been away for a week since a newer one came."""
    if log.time is None or not np.isfinite(log.time).all() or (places := part_values(log.actions)) is None:
        return np.zeros((0, len(log.actions)), bool)
    offered, now, found = _offered(log), log.time.max(), []
    first, last = np.array(
        [(t.min(initial=np.inf), t.max(initial=-np.inf)) for t in (log.time[o] for o in offered.T)]
    ).T
    for values in (one > 0 for one in places):
        came, went = np.where(values.T, first, np.inf).min(axis=1), np.where(values.T, last, -np.inf).max(axis=1)
        found.append(values @ ((went < now - _WEEK) & (came + _WEEK < came[np.isfinite(came)].max()) & (went > came)))
    return np.array(found)


def _offered(log: Dataset) -> np.ndarray:
    """(rows, actions): taken, or on the row's own list."""
    taken = log.action[:, None] == np.arange(len(log.actions))
    return taken if log.allowed is None or log.restricted is None else taken | (log.allowed & log.restricted[:, None])


def _pooling(last: dict[Label, tuple[float, int]], rows: int) -> Pooling:
    if len(last) <= (_ROOMY_PARTS if any(isinstance(key, tuple) for key in last) else _ROOMY):
        return {}
    now = float(np.fmax.reduce([time for time, _ in last.values()]))
    live = {
        key
        for key, (time, row) in last.items()
        if (len(last) <= MAX_ACTIONS or row >= rows - _PATIENT_ROWS if np.isnan(time) else time >= now - _PATIENCE)
    }
    values = {value for key in live for value in _placed(key)}

    def pooled(key: Label) -> Label:
        if not isinstance(key, tuple):
            return RETIRED
        return tuple(value[1] if value in values else RETIRED for value in _placed(key))

    return {key: new for key in last.keys() - live if (new := pooled(key)) != key}


def _placed(key: Label) -> Iterable[tuple[int, int | str]]:
    return enumerate(key) if isinstance(key, tuple) else ()
