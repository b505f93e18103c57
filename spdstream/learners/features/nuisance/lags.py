"""Finds the fields that are measured with noise, and each row's earlier reading of them.

A score or a count is often a noisy reading of something that changes slowly. Least-squares TD takes that noise for
change, so it thinks that good customers soon turn average, and that an action's effect soon fades. The reading one
step earlier tells as much about the customer and nothing about today's noise, so it serves as an instrument.
"""

from typing import NamedTuple

import numpy as np

from spdstream.data.arrays import mixed
from spdstream.learners.features.encode.chunks import chunked
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import Design

_LEAST_ROWS, _MOST_ROWS = 1000, 20_000  # with both an earlier and a next state
_DISTINCT = 0.9  # of the states, for them to tell their rows apart
_LEAST_PARTIAL, _LEAST_Z = 0.05, 4.0
_LEAST_CORRELATION = 0.5  # with the earlier reading; a weaker instrument adds more noise than it takes bias
_LEAST_PERSISTENCE = 0.25  # under which the ratio of two correlations is mostly chance


class Lags(NamedTuple):
    """The rows `linked` to an earlier one, and their `points`, with the noisy coordinates as foreseen from that."""

    linked: np.ndarray
    points: np.ndarray


def find_lags(log: Dataset, rows: Design, codes: np.ndarray) -> Lags | None:
    """None if no field is noisy, or the rows cannot be put in sequence. They must be in random order."""
    before = earlier_rows(log, rows)
    noisy = _noisily_read(*_sequences(rows, before), codes)
    if not len(noisy):
        return None
    linked = np.flatnonzero(before >= 0)
    points, earlier, action = rows.point[linked], rows.point[before[linked]], codes[rows.action[before[linked]]]
    for coordinate in noisy:
        foreseen = _foreseen(points[:, coordinate], earlier[:, coordinate], action)
        if (correlation := foreseen.std() / points[:, coordinate].std()) > _LEAST_CORRELATION:
            # With the readings' own spread, it reaches the same inducing points as they do.
            points[:, coordinate] = foreseen.mean() + (foreseen - foreseen.mean()) / correlation
    return None if np.array_equal(points, rows.point[linked]) else Lags(linked, points)


def earlier_rows(log: Dataset, rows: Design) -> np.ndarray:
    """By row, the one that led to its state, or −1. Without units and times, only the states themselves can tell."""
    unit = np.zeros(len(log), np.int64) if log.unit is None else log.unit
    own, following = (mixed(_hashes(points) ^ mixed(unit)) for points in (rows.point, rows.next_point))
    before = np.full(len(log), -1)
    if log.time is not None and unit.all() and not np.isnan(log.time).any():
        order = np.lexsort((log.time, unit))
        before[order[1:]] = order[:-1]
    elif len(np.unique(own)) >= _DISTINCT * len(own):
        keys, first, counts = np.unique(following, return_index=True, return_counts=True)
        places = np.searchsorted(keys, own).clip(max=len(keys) - 1)
        before = np.where(counts[places] == 1, first[places], -1)
    leads_here = (following[before] == own) & ~log.done[before] & (before != np.arange(len(log)))
    return np.where(leads_here, before, -1)


def overlooked_effects(log: Dataset, rows: Design, codes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """By coordinate, how much of an action's effect through it a fit misses, if its value has these `slopes`.

    A reading with the reliability ρ has ρ times the true persistence p, and ρ times the true slope of the reward.
    So the value's slope comes out ρ (1 − γ p) / (1 − γ ρ p) times the true one.
    """
    earlier, rows = _sequences(rows, earlier_rows(log, rows))
    missed = np.zeros(len(slopes))
    for coordinate in _noisily_read(earlier, rows, codes):
        readings = earlier[:, coordinate], rows.point[:, coordinate], rows.next_point[:, coordinate]
        correlations = np.corrcoef(readings)
        if min(apparent := correlations[1, 2], correlations[0, 1]) > _LEAST_PERSISTENCE:
            true, gamma = np.clip(correlations[0, 2] / correlations[0, 1], apparent, 1), rows.discount.mean()
            shortfall = true / apparent * (1 - gamma * apparent) / (1 - gamma * true) - 1
            missed[coordinate] = gamma * shortfall * slopes[coordinate] * _sure_move(rows, codes, coordinate)
    return missed


def _sequences(rows: Design, before: np.ndarray) -> tuple[np.ndarray, Design]:
    """Some rows that have both an earlier and a next state, and first the earlier points."""
    middle = np.flatnonzero((before >= 0) & (rows.discount > 0))[:_MOST_ROWS]
    return rows.point[before[middle]], rows[middle]


def _sure_move(rows: Design, codes: np.ndarray, coordinate: int) -> float:
    """How far the chance in an action typically moves a coordinate, less what noise would show."""
    change = rows.next_point[:, coordinate] - rows.point[:, coordinate]
    explained = _fitted(rows.action_residual(codes), change - change.mean()).var()
    return float(np.sqrt(max(explained - (codes.shape[1] + _LEAST_Z**2) * change.var() / len(rows), 0)))


def _hashes(points: np.ndarray) -> np.ndarray:
    factors = mixed(np.arange(points.shape[1])) | np.uint64(1)
    return chunked(lambda some: mixed(some.view(np.uint32)) @ factors, points)


def _noisily_read(earlier: np.ndarray, rows: Design, codes: np.ndarray) -> np.ndarray:
    """The coordinates whose earlier reading helps to predict the next one, given the state and action between."""
    if len(rows) < _LEAST_ROWS + 10 * rows.point.shape[1]:
        return np.zeros(0, np.int64)
    known = np.column_stack([rows.point, codes[rows.action], np.ones(len(rows))])
    both = np.hstack([earlier, rows.next_point])
    partial = _correlations(*np.hsplit(both - _fitted(known, both), 2))
    return np.flatnonzero(partial > max(_LEAST_PARTIAL, _LEAST_Z / np.sqrt(len(rows))))


def _foreseen(reading: np.ndarray, earlier: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """By a line for each earlier action, as one may add to a field and another reset it."""
    levels = np.column_stack([codes, np.ones(len(codes))])
    return _fitted(np.hstack([levels, levels * earlier[:, None]]), reading)


def _fitted(known: np.ndarray, target: np.ndarray) -> np.ndarray:
    return known @ np.linalg.lstsq(known.T @ known, known.T @ target, rcond=1e-10)[0]


def _correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """By column, and 0 where nothing but rounding varies."""
    products = ((first - first.mean(axis=0)) * (second - second.mean(axis=0))).mean(axis=0)
    return products / (first.std(axis=0) * second.std(axis=0) + 1e-6)
