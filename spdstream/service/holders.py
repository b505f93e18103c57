"""Keeps out of a snapshot whatever only one unit has had, because every client may read a snapshot."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.frame import TEXT
from spdstream.data.keys import keys_of_texts
from spdstream.data.labels import Label, label_key
from spdstream.policy import Policy
from spdstream.policy.naming import Name, names_of, without
from spdstream.runtime.storage import StateDict

_FEW_UNITS = 200


class _Values(NamedTuple):
    """By value, in the order of their keys: the least and the greatest key of its units, and its decisions."""

    key: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    decisions: np.ndarray

    @property
    def are_lone(self) -> np.ndarray:
        return self.least == self.greatest


class Holders:
    """Which units have had each state of a table, or each text of a field."""

    def __init__(self, learner: object) -> None:
        self._is_table = not hasattr(learner, "categories")
        self._categories: list[str] = getattr(learner, "categories", None) or []
        self._fields: dict[str, _Values] = {}
        self._some_units = np.empty(0, np.int64)

    def add(self, batch: Batch) -> None:
        if batch.unit is None or not len(batch):
            return
        self._some_units = np.union1d(self._some_units, batch.unit)[: _FEW_UNITS + 1]
        for field, rows, keys, decides in _sightings(batch, self._is_table, self._categories):
            seen = _Values(keys, batch.unit[rows], batch.unit[rows], np.full(len(keys), int(decides)))
            self._fields[field] = _merged([seen, *filter(None, [self._fields.get(field)])])

    def withheld(self, policy: Policy, texts_elsewhere: Callable[[], set[str]]) -> Policy:
        """The policy without the lone values. Rows from outside the ledger may have had them too."""
        names = list(names_of(policy)) if self._fields else []
        lone = {name: count for field in self._fields for name, count in self._lone(field, names)}
        if lone and policy.rules:
            elsewhere = texts_elsewhere()
            lone = {name: count for name, count in lone.items() if name.value not in elsewhere}
        elif lone:
            visits = {label_key(entry.state): entry.visits for entry in policy.snapshot.states}
            lone = {name: count for name, count in lone.items() if visits.get(name.value, 0) <= count}
        if not lone:
            return policy
        what = "values" if policy.rules else "states"
        note = f"{len(lone)} of the {what} were seen for one unit only, so the policy neither names nor acts on them"
        return without(policy, lone).amended(notes=(*policy.snapshot.notes, note))

    def dump(self) -> StateDict:
        values = {str(place): np.array(values) for place, values in enumerate(self._fields.values())}
        return {"fields": list(self._fields), "values": values, "units": self._some_units}

    def restore(self, tree: StateDict) -> None:
        self._fields = {field: _Values(*tree["values"][str(place)]) for place, field in enumerate(tree["fields"])}
        self._some_units = tree["units"]

    def _lone(self, field: str, names: list[Name]) -> Iterator[tuple[Name, int]]:
        """With their decisions. A field that tells a few units apart, as a store's number does, is meant to."""
        values = self._fields[field]
        tells_apart = 2 * values.decisions[values.are_lone].sum() > values.decisions.sum()
        if (tells_apart and len(self._some_units) <= _FEW_UNITS) or not values.are_lone.any():
            return
        own = [name for name in names if name.field == field]
        keys = _keys([name.value for name in own])
        places = np.searchsorted(values.key, keys).clip(max=len(values.key) - 1)
        for row in np.flatnonzero((values.key[places] == keys) & values.are_lone[places]).tolist():
            yield own[row], int(values.decisions[places[row]])


def _keys(values: list[Label]) -> np.ndarray:
    return keys_of_texts([repr(value) for value in values])


def _sightings(
    batch: Batch, is_table: bool, categories: list[str]
) -> Iterator[tuple[str, np.ndarray, np.ndarray, bool]]:
    """A field, some rows, the keys of their values, and whether those rows decided on them or only arrived there."""
    sides = ((batch.state, batch.fields, np.arange(len(batch))), (batch.next_state, batch.next_fields, ~batch.done))
    for decides, (labels, frame, chosen) in zip((True, False), sides, strict=True):
        rows = np.arange(len(batch))[chosen]
        if not len(rows):
            continue
        if is_table:
            codes, places = np.unique(labels.codes[rows], return_inverse=True)
            yield "", rows, _keys([label_key(labels.values[code]) for code in codes.tolist()])[places], decides
        elif frame is not None:
            frame = frame[rows].with_categories(categories)
            for field, column in zip(frame.names, frame.cells.T, strict=True):
                if (are_texts := column >= TEXT).any():
                    codes, places = np.unique(column[are_texts], return_inverse=True)
                    yield field, rows[are_texts], _keys([frame.texts[code] for code in codes.tolist()])[places], decides


def _merged(parts: list[_Values]) -> _Values:
    joined = np.concatenate([np.array(part, np.int64) for part in parts], axis=1)
    key, least, greatest, decisions = joined[:, np.argsort(joined[0], kind="stable")]
    starts = np.flatnonzero(np.append(True, key[1:] != key[:-1]))
    return _Values(
        key[starts],
        np.minimum.reduceat(least, starts),
        np.maximum.reduceat(greatest, starts),
        np.add.reduceat(decisions, starts),
    )
