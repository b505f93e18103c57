"""Reads the records that `decide` and `outcome` write as checked events."""

import itertools
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.data.batch import Batch
from spdstream.data.cells import Cell, matched_names
from spdstream.data.columns import (
    Coded,
    Column,
    Problems,
    coded,
    converted,
    is_missing,
    label_column,
    unlabelled,
    zipped,
)
from spdstream.data.frame import Frame, frame_of, frame_of_records
from spdstream.data.keys import keys_of_integers, keys_of_texts
from spdstream.data.labels import Label, label_key, logged_label
from spdstream.data.limits import Limits, Reason, Refused
from spdstream.data.raw import checked_record
from spdstream.data.times import ZONED, read_time
from spdstream.data.transition import Offer, listed, partial_offer
from spdstream.data.units import unit_text
from spdstream.deciding.records import checked_metrics
from spdstream.policy.encoding import only_fields, value_at
from spdstream_connectors.episodes.events import DECISION, OUTCOME, SIGHTING, TimedRows
from spdstream_connectors.mapping.dates import WrittenTimes
from spdstream_connectors.mapping.roles import order_of, plain_moments
from spdstream_connectors.mapping.rows import RowReader
from spdstream_connectors.mapping.texts import Texts


class OwnTable(NamedTuple):
    """Decisions or else outcomes, with a column for each field of their record. States may be spread by feature.

    `states` gives the decisions' whole states, as JSON.
    """

    decides: bool
    origin: np.ndarray
    columns: dict[str, Column]
    features: dict[str, Column] | None = None
    states: Callable[[], pa.Array] | None = None


def own_events(table: OwnTable, rows: RowReader, limits: Limits, problems: Problems) -> TimedRows:
    """Bad records are among them, and are noted in `problems`."""
    reading = _Reading(table, rows, limits)
    events = reading.decisions() if table.decides else reading.outcomes()
    problems.update((int(table.origin[row]), problem) for row, problem in reading.problems.items())
    return events


def own_ids(table: OwnTable, rows: RowReader, limits: Limits) -> np.ndarray:
    """As keys."""
    return _Reading(table, rows, limits).keys("decision_id" if table.decides else "id")


def as_floats(column: Column) -> np.ndarray:
    return column.astype(float) if isinstance(column, np.ndarray) else np.array(column.values, float)[column.codes]


class _Reading:
    def __init__(self, table: OwnTable, rows: RowReader, limits: Limits) -> None:
        self._table, self._columns, self._rows, self._limits = table, table.columns, rows, limits
        self._size, self.problems = len(table.origin), Problems()

    def outcomes(self) -> TimedRows:
        reward, done, blank = (
            as_floats(self._columns["reward"]),
            as_floats(self._columns["done"]),
            unlabelled(self._size),
        )
        self._rows.check_rewards(Batch(blank, blank, blank, reward, done), self.problems)
        converted(self._columns["metrics"], partial(checked_metrics, limits=self._limits), self.problems)
        self.keys("id")
        time, dated = self._rows.dates.of_outcomes(self._moments())
        return self._events((), None, kind=OUTCOME, time=time, dated=dated, reward=reward, done=done)

    def decisions(self) -> TimedRows:
        convert = partial(logged_label, field="action", limits=self._limits)
        action = label_column(self._columns["action"], convert, self.problems)
        state, fields, raw = self._states()
        drawn = zipped(
            [*(coded(self._columns[name]) for name in ("actions", "probabilities", "allowed", "probability")), action]
        )
        labels, ended = (state, action, converted(drawn, self._offer, self.problems)), self._rows.are_terminal(state)
        kind, reward = np.where(ended, SIGHTING, DECISION), -self._rows.costs_of(action)
        time = self._rows.dates.placed(self._moments())
        return self._events(labels, fields, kind=kind, time=time, reward=reward, done=ended, raw=raw)

    def _events(self, labels: tuple[Coded, ...], fields: Frame | None, **columns: Any) -> TimedRows:
        self.keys("decision_id")
        return TimedRows.of(order_of(self._table.origin), labels, fields, unit=self.keys("unit"), **columns)

    def keys(self, name: str) -> np.ndarray:
        """A bad id is noted."""
        column = self._columns[name]
        if isinstance(column, np.ndarray) and column.dtype == np.int64:
            return keys_of_integers(column)
        if isinstance(column, Texts) and (keys := column.plain_keys(Limits.max_label_bytes)).all():
            return keys
        texts = converted(
            column, lambda id: unit_text(id, name) if name == "unit" or id is not None else "", self.problems
        )
        return keys_of_texts([text or "" for text in texts.values])[texts.codes]

    def _moments(self) -> WrittenTimes:
        column = self._columns["time"]
        if isinstance(column, np.ndarray) and column.dtype != bool and (np.abs(column) < 1e11).all():
            return WrittenTimes(column.astype(float), np.full(self._size, ZONED, np.int8))
        if isinstance(column, Texts) and not np.isnan((plain := plain_moments(column)).seconds).any():
            return plain
        return WrittenTimes.of(coded(column), read_time, self.problems)

    def _states(self) -> tuple[Coded, Frame | None, Any]:
        """Their labels, their raw fields, and whether each has any."""
        if features := self._table.features:
            return unlabelled(self._size), frame_of(features, self._size, self._limits, self.problems), True
        read = converted(
            self._columns["state"], partial(read_state, rows=self._rows, limits=self._limits), self.problems
        )
        labels, cells = zip(*(pair or (None, None) for pair in read.values), strict=True)
        raw = np.array([own is not None for own in cells])[read.codes]
        fields = frame_of_records([own or {} for own in cells])[read.codes] if raw.any() else None
        return Coded(labels, read.codes), fields, raw

    def _offer(self, drawn: tuple[Any, ...]) -> Offer | None:
        try:
            return None if drawn[-1] is None else _known_offer(*drawn, self._limits)
        except TypeError:  # an action of several fields is a list, which cannot be a key
            return read_offer(*drawn, self._limits)  # type: ignore[call-arg]


def read_state(raw: Any, rows: RowReader, limits: Limits) -> tuple[Label | None, dict[str, Cell] | None]:
    fields = rows.fields
    if not fields.features:
        if isinstance(raw, dict) and not fields.recipe:
            raise Refused("state is a record of fields, so the learner needs --features or --state")
        recipe = fields.recipe
        label = logged_label(recipe.label(raw) if recipe else raw, "state", limits)
        return label, recipe.cells(raw) if recipe and recipe.bins else None
    cells = _checked_cells(raw, fields.features, limits)
    if all(name in cells for name in fields.features):
        return None, {name: cells[name] for name in fields.features}
    found = {name: cells[key] for name, key in matched_names(list(fields.features), list(cells)).items()}
    for name in fields.features:
        found |= {key: cell for key, cell in cells.items() if key.startswith(f"{name}.")}
    if not found and len(fields.features) == 1 and (isinstance(raw, list | tuple) or fields.features[0] == "state"):
        found = {f"{fields.features[0]}.{key}": cell for key, cell in cells.items()}
    if not found:
        raise Refused(f"state has none of the fields {listed(fields.features)}", Reason.MISSING_FIELD)
    return None, found


def _checked_cells(state: Any, features: tuple[str, ...], limits: Limits) -> dict[str, Cell]:
    """A field that is not learned from must not cost the decision, whatever it holds."""
    state = _used_part(state, features) if type(state) is dict else state
    try:
        return checked_record(state, limits)
    except Refused:
        if not isinstance(state, dict):
            raise
        objects = {name: inner for name in features if (inner := value_at(state, tuple(name.split("."))))}
        return checked_record(only_fields(state, features) | objects or state, limits)


def _used_part(state: dict[str, Any], features: tuple[str, ...]) -> dict[str, Any]:
    """All of it, unless each feature is there under its exact name."""
    part = {}
    for name in features:
        path = (name,) if name in state else tuple(name.split("."))
        if name not in state and value_at(state, path) is None:
            return state
        part[path[0]] = state[path[0]]
    return part


def read_offer(
    offered: tuple[Any, ...],
    shares: tuple[float, ...],
    allowed: tuple[Any, ...] | None,
    probability: float | None,
    action: Label,
    limits: Limits,
) -> Offer | None:
    if not offered:
        listed = None if allowed is None else [logged_label(one, "each of allowed", limits) for one in allowed]
        return partial_offer(action, listed, None if is_missing(probability) else probability)
    if len(offered) != len(shares) or abs(sum(shares) - 1) > 1e-3:
        raise Refused("probabilities must have one number for each of actions, and sum to 1")
    labels = (logged_label(one, "each of actions", limits) for one in (*offered, *(allowed or ())))
    chances: dict[Label, tuple[Label, float]] = {}
    for label, chance in zip(labels, itertools.chain(shares, itertools.repeat(0.0)), strict=False):
        chances.setdefault(label_key(label), (label, chance))
    if not chances.get(label_key(action), (action, 0))[1]:
        raise Refused("action must be one of actions, with a probability above 0")
    actions, probabilities = zip(*chances.values(), strict=True)
    return Offer(actions, probabilities, allowed is not None)


_known_offer = lru_cache(maxsize=20_000)(read_offer)
