"""Reads the rows that waited in the checkpoint of a release with two joins."""

from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from spdstream.data.columns import Coded, as_column, coded
from spdstream.data.frame import Frame, frame_of_records
from spdstream.data.keys import keys_of_texts
from spdstream.data.labels import Label
from spdstream.data.transition import Offer
from spdstream.runtime.storage import StateDict
from spdstream_connectors.episodes.events import DECISION, GAP, OUTCOME, SIGHTING, TimedRows
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import episode_text

# By their old numbers: free, open, decision, sighting, outcome, and an outcome that had been credited.
_KINDS = np.array([GAP, DECISION, DECISION, SIGHTING, OUTCOME, GAP])
_OPEN = 1
_NONE = TimedRows.of(np.empty(0, np.int64))


class Older(NamedTuple):
    waiting: TimedRows
    unsorted: TimedRows = _NONE
    for_the_ledger: TimedRows | None = None
    now: float = 0.0
    longest_gap: float = 0.0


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


def older_rows(tree: StateDict, fields: Fields) -> Older:
    older = _in_order(tree["open"]) if tree.get("open") else Older(_NONE)
    if "joiner" not in tree or not len(tree["joiner"]["rows"]):
        return older
    events = _by_time(tree["joiner"])
    if not fields.joins or (events.rows["kind"] == OUTCOME).any():
        return older._replace(for_the_ledger=events)
    is_open = events.rows["leaving"].copy()
    return Older(events[is_open], events[~is_open], longest_gap=tree["joiner"]["longest_gap"])


def _by_time(tree: StateDict) -> TimedRows:
    old, shape = tree["rows"], tuple[list[Label | None], list[Label | None], list[Offer | None]]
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
