"""Cluster-robust errors. The rows of one customer or one school share their luck, and count for less than many."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from spdstream.data.arrays import mixed
from spdstream.forecast.estimate import Z95
from spdstream.learners.tabular.model import EmpiricalModel
from spdstream.learners.tabular.tables import END, NumberedRows

FEW_CLUSTERS = "too little data: whole groups got one action, and there are too few of them to compare"
_LEAST_CLUSTERS = 3.5  # effective ones
_KEPT_ROWS = 200_000
_ROW = np.dtype(
    [
        *[("draw", "u8"), ("unit", "i8"), ("state", "i4"), ("action", "i4"), ("next_state", "i4")],
        *[("reward", "f8"), ("count", "f8"), ("discount", "f8"), ("weight", "f8")],
    ]
)


def clustered_error(
    variance: float, influence: np.ndarray, importance: np.ndarray, units: np.ndarray | None, sampled: float = 1.0
) -> float | None:
    """A standard error that is never below the root of `variance`, which takes the rows to be independent.

    The arrays are (rows,), for a `sampled` share of all rows. The unit 0 is none. With few clusters the error is
    widened by Student's t, so that 1.96 of it still make a 95% interval. It is None if they are too few even for that.
    """
    if units is None or not importance[units != 0].any():
        return math.sqrt(variance)
    influence, importance = influence[units != 0], importance[units != 0]
    clusters = np.unique(units[units != 0], return_inverse=True)[1]
    sums, mass = np.bincount(clusters, influence), np.bincount(clusters, importance**2)
    effective = mass.sum() ** 2 / (mass @ mass)
    if effective < _LEAST_CLUSTERS:
        # The weights of a cluster that holds both actions cancel.
        compared_between = np.abs(np.bincount(clusters, importance)).sum() > 0.8 * np.abs(importance).sum()
        return None if compared_between and len(importance) > 10 * len(sums) else math.sqrt(variance)
    shared = (sums @ sums - influence @ influence) / sampled**2
    total = (variance + shared) * effective / (effective - 2)
    if total <= variance:
        return math.sqrt(variance)
    freedom = (effective - 2) * (total / (total - variance)) ** 2  # Satterthwaite's: only the excess is uncertain
    return math.sqrt(total) * float(stdtrit(freedom, 0.975)) / Z95


class ModelRows(NamedTuple):
    """Rows by a model's own numbers for their pairs and successors. A `discount` is NaN unless it goes by time.

    Each `weight` is by a logged probability, and their mean within a pair is 1.
    """

    pair: np.ndarray
    target: np.ndarray
    reward: np.ndarray
    times: np.ndarray
    discount: np.ndarray
    unit: np.ndarray
    weight: np.ndarray


class UnitRows:
    """A random sample of a table's rows with their units and weights, which its counts forget."""

    def __init__(self) -> None:
        self._parts = [np.zeros(0, _ROW)]
        self._seen = self._held = 0
        self._bound = 2**64 - 1

    @property
    def sampled(self) -> float:
        return self._held / self._seen if self._held else 1.0

    def add(self, numbered: NumberedRows, unit: np.ndarray | None, weights: np.ndarray | None) -> None:
        rows = np.zeros(len(numbered.reward), _ROW)
        rows["draw"], rows["reward"] = mixed(self._seen + np.arange(len(rows))), numbered.reward
        rows["unit"] = 0 if unit is None else unit
        rows["weight"] = 1 if weights is None else weights
        rows["state"], rows["action"], rows["next_state"] = numbered[:3]
        rows["count"] = numbered.times if len(numbered.times) else 1
        rows["discount"] = numbered.discount if len(numbered.discount) else np.nan
        self._parts.append(rows[rows["draw"] <= self._bound])
        self._seen, self._held = self._seen + len(rows), self._held + len(self._parts[-1])
        while self._held > _KEPT_ROWS:
            self._bound, whole = self._bound // 2, np.concatenate(self._parts)
            self._parts = [whole[whole["draw"] <= self._bound]]
            self._held = len(self._parts[0])

    def within(self, model: EmpiricalModel) -> ModelRows:
        rows = np.concatenate(self._parts)
        places = np.full(max(model.state_ids.max(), rows["next_state"].max(initial=0)) + 1, model.size)
        places[model.state_ids] = np.arange(model.size)
        keys = model.pair_state.astype(np.int64) * len(model.actions) + model.pair_action
        own = places[rows["state"]] * len(model.actions) + np.argsort(model.action_ids)[rows["action"]]
        target = np.where(rows["next_state"] == END, model.size + 1, places[rows["next_state"]])
        pair = np.searchsorted(keys, own)
        # A state that was never left is an ending, unless the model has it as a successor of unknown worth.
        unknown = model.per_pair((model.target == model.size).astype(float)) > 0
        target[(target == model.size) & ~unknown[pair]] = model.size + 1
        usual = np.bincount(pair, rows["count"] * rows["weight"])[pair] / np.bincount(pair, rows["count"])[pair]
        weight = rows["weight"] / usual
        return ModelRows(pair, target, rows["reward"], rows["count"], rows["discount"], rows["unit"], weight)
