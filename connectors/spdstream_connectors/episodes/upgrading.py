"""Reads the rows that waited in the checkpoint of a release with two joins."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from spdstream.data.columns import Coded, as_column, coded
from spdstream.data.frame import Frame, frame_of_records
from spdstream.data.keys import keys_of_texts, keys_within
from spdstream.data.labels import Label
from spdstream.data.transition import Offer
from spdstream.runtime.storage import StateDict
from spdstream_connectors.episodes.events import DECISION, GAP, OUTCOME, SIGHTING, TimedRows
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import episode_text

# By their old numbers: free, open, decision, sighting, outcome, and an outcome that had been credited.
_KINDS = np.array([GAP, DECISION, DECISION, SIGHTING, OUTCOME, GAP])
_OPEN, _OUTCOME, _CREDITED = 1, 4, 5
_NONE = TimedRows.of(np.empty(0, np.int64))


class Older(NamedTuple):
    waiting: TimedRows
    unsorted: TimedRows = _NONE
    for_the_ledger: TimedRows | None = None
    now: float = 0.0
    longest_gap: float = 0.0


class _Filed(NamedTuple):
    """An outcome. `named` is the key of the decision that it names, or 0."""

    unit: int
    named: int
    microseconds: int
    reward: float


class _Decision(msgspec.Struct, array_like=True):
    since: float
    state: Label | None
    action: Label
    reward: float
    fields: dict[str, Any] | None = None
    time: float | None = None
    unit: int = 0


class _Arrival(msgspec.Struct, array_like=True):
    since: float
    state: Label | None
    ends: bool
    fields: dict[str, Any] | None = None
    time: float | None = None


def older_rows(tree: StateDict, fields: Fields, filed: Iterable[pa.Table]) -> Older:
    """That release `filed` outcomes in its ledger, and also joined them with these rows."""
    older = _in_order(tree["open"]) if tree.get("open") else Older(_NONE)
    if "joiner" not in tree or not len(tree["joiner"]["rows"]):
        return older
    old = tree["joiner"]["rows"]
    paid = _concerning(old, filed) if fields.joins else []
    events = _by_time(tree["joiner"], _without(old, paid))
    if not fields.joins or paid or (events.rows["kind"] == OUTCOME).any():
        return older._replace(for_the_ledger=events)
    is_open = events.rows["leaving"].copy()
    return Older(events[is_open], events[~is_open], longest_gap=tree["joiner"]["longest_gap"])


def _concerning(old: np.ndarray, filed: Iterable[pa.Table]) -> list[_Filed]:
    """The outcomes that name one of the rows, or are no earlier than their unit's first. Each is given once."""
    by_time = np.argsort(old["time"])
    units, firsts = np.unique(old["unit"][by_time], return_index=True)
    since = _microseconds(old["time"][by_time[firsts]])
    found: dict[Any, _Filed] = {}
    for outcomes in filed:
        outcomes = outcomes.filter(np.isin(outcomes["unit_key"].to_numpy(), units))
        unit, time = outcomes["unit_key"].to_numpy(), outcomes["time"].cast(pa.int64()).to_numpy()
        named = keys_within(unit, keys_of_texts(outcomes["decision_id"].fill_null("").to_pylist()))
        near = (time >= since[np.searchsorted(units, unit)]) | ((named != 0) & np.isin(named, old["named"]))
        records = outcomes.select(["unit_key", "outcome_id", "source", "position", "reward"]).filter(near).to_pylist()
        for record, name, moment in zip(records, named[near].tolist(), time[near].tolist(), strict=True):
            identity = record["unit_key"], record["outcome_id"] or (record["source"], record["position"])
            found.setdefault(identity, _Filed(record["unit_key"], name, moment, record["reward"]))
    return list(found.values())


def _without(old: np.ndarray, paid: list[_Filed]) -> np.ndarray:
    """Less that money, whether it still waits or has been added to a row's own reward."""
    old, taken = old.copy(), Counter(paid)
    for place in np.flatnonzero(old["kind"] == _OUTCOME):
        row = old[place]
        outcome = _Filed(int(row["unit"]), int(row["named"]), int(_microseconds(row["time"])), float(row["reward"]))
        if taken[outcome]:
            taken[outcome] -= 1
            row["kind"] = _CREDITED
    by_name = {int(old["named"][place]): place for place in np.flatnonzero(old["kind"] < _OUTCOME)}
    by_unit = {int(old["unit"][place]): place for place in np.flatnonzero(old["kind"] == _OPEN)}
    credited, times = np.zeros(len(old)), _microseconds(old["time"])
    for outcome in taken.elements():
        owner = by_name.get(outcome.named) if outcome.named else by_unit.get(outcome.unit)
        if owner is not None and (outcome.named or outcome.microseconds >= times[owner]):
            credited[owner] += outcome.reward
    # What rounding leaves of a sum must not pass for an outcome.
    old["reward"] = np.where(credited, np.round(old["reward"] - credited, 9), old["reward"])
    return old


def _microseconds(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype(np.int64)


def _by_time(tree: StateDict, old: np.ndarray) -> TimedRows:
    shape = tuple[list[Label | None], list[Label | None], list[Offer | None]]
    values: Any = msgspec.json.decode(tree["labels"], type=shape)
    labels = tuple(map(Coded, values, (old[name].copy() for name in ("state", "action", "offer"))))
    columns = {name: old[name] for name in ("unit", "time", "reward", "done", "cut", "raw")}
    columns |= {"kind": _KINDS[old["kind"]], "cluster": old["unit"], "since": old["time"]}
    columns["leaving"] = (old["kind"] == _OPEN) & ~old["done"] & ~old["cut"]
    events = TimedRows.of(np.arange(len(old)) << 24, labels, Frame.restored(tree["fields"]), **columns)
    kept = events[events.rows["kind"] != GAP]
    return replace(kept, order=events.order[: len(kept)])


def _in_order(stored: bytes) -> Older:
    """A numbered row might wait both as a decision and as an arrival."""
    shape = tuple[float, list[tuple[Label, int | None, _Decision]], list[tuple[Label, int | None, _Arrival]]]
    found: Any = msgspec.json.decode(stored, type=shape)
    now, *halves = found
    decisions, arrivals = ({(episode, number or 0): row for episode, number, row in half} for half in halves)
    both: dict[Any, Any] = dict(sorted((arrivals | decisions).items(), key=lambda item: item[1].since))

    def column(name: str, default: Any = None) -> list[Any]:
        return [getattr(row, name, default) for row in both.values()]

    units = keys_of_texts([episode_text(episode) for episode, _ in both])
    leaving = np.array([key in decisions for key in both], bool)
    events = TimedRows.of(
        np.arange(len(both)) << 24,
        tuple(coded(as_column(column(name))) for name in ("state", "action")),
        unit=units,
        cluster=np.where(column("unit", 0), column("unit", 0), units),
        number=[np.clip(number, -(2**62), 2**62) for _, number in both],
        time=np.array(column("time"), float),
        since=column("since"),
        reward=column("reward", 0.0),
        kind=np.where(leaving, DECISION, SIGHTING),
        done=column("ends", False),
        raw=[cells is not None for cells in column("fields")],
        leaving=leaving,
        arriving=[key in arrivals for key in both],
    )
    return Older(replace(events, fields=frame_of_records([cells or {} for cells in column("fields")])), now=now)
