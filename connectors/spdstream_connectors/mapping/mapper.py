"""Gives a log's own columns their roles: keeps the rows that pass --where, checks them, and leaves out repeats."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from spdstream.data.batch import Batch, join_batches
from spdstream.data.columns import Coded, Problems
from spdstream.data.keys import keys_within
from spdstream.data.limits import Limits, quoted
from spdstream.runtime.storage import StateDict
from spdstream.service.protocols import Events
from spdstream_connectors.episodes.events import DECISION, GAP, OUTCOME, TimedRows, stacked
from spdstream_connectors.episodes.repeats import Repeats
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.filing import as_refused, event_facts, log_facts, own_facts
from spdstream_connectors.mapping.own_records import OwnTable, own_events, own_ids
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.recalling import decode_steps
from spdstream_connectors.mapping.roles import Table
from spdstream_connectors.mapping.rows import RowReader


@dataclass
class Mapped:
    """The good records, in order. Those in `batch` have their next states, and row `k` came from record `origin[k]`.

    `events` get theirs from the stitcher. `facts` are for the ledger.
    """

    batch: Batch
    origin: np.ndarray
    problems: Problems
    skipped: Counter[str]
    events: TimedRows | None = None
    facts: Sequence[Events] = ()


class Mapper:
    """What `decide` and `outcome` wrote is for the `ledger`, if there is one, and so is a log of outcomes.

    A log's own rows that go by time follow them there once `files_rows`: under a look-ahead, or from the first sign
    that money comes apart from them.
    """

    def __init__(self, fields: Fields, limits: Limits, ledger: bool = False) -> None:
        self.fields, self.limits, self._ledger = fields, limits, ledger
        self.files_rows = fields.joins and bool(fields.look_ahead or fields.has_outcome_log)
        self.rows, self.outcome_rows = RowReader(fields, limits), RowReader(fields.for_outcomes(), limits)
        self._repeats = Repeats()
        self._older_until = -math.inf  # an older release remembered the ids of outcomes up to this time

    @property
    def recipe(self) -> dict[str, Any] | None:
        return msgspec.to_builtins(self.fields.recipe)

    def check(self, parsed: Parsed) -> Problems:
        """The records that `map` would refuse. No id is remembered."""
        rows, problems = self.rows, Problems(parsed.problems)
        for own in parsed.own:
            own_events(own, rows, self.limits, problems)
        read = rows.decisions if self.fields.episode else rows.transitions
        for table in parsed.tables:
            read(rows.wanted(table, problems), problems)
        return problems

    def map(self, parsed: Parsed) -> Mapped:
        """One bad row refuses its whole record."""
        problems, skipped, tables = Problems(parsed.problems), Counter(parsed.skipped), parsed.tables
        own = [own_events(table, self.rows, self.limits, problems) for table in parsed.own]
        reader, filed, events = self.outcome_rows if parsed.are_outcomes else self.rows, [], None
        tables = [reader.wanted(table, problems) for table in tables]
        skipped["not_an_outcome" if parsed.are_outcomes else "filtered"] += _size(parsed.tables) - _size(tables)

        self.files_rows |= self.fields.joins and self._money_comes_apart(parsed)
        tables = [table for table in tables if len(table.origin)] if self.fields.episode else tables

        if parsed.are_outcomes or self.files_rows:
            read = reader.outcomes if parsed.are_outcomes else reader.decisions
            filed, tables = [(table, read(table, problems)) for table in tables if len(table.origin)], []
        elif self.fields.episode and tables:
            events, tables = self._to_stitch(tables, problems, skipped), []
        mapped = Mapped(*self._transitions(tables, problems, skipped), problems, skipped, events)
        if self._ledger and (own or filed):
            mapped.facts = self._facts(list(zip(parsed.own, own, strict=True)), filed, reader, mapped)
        return mapped

    def decode_steps(self, rows: pa.RecordBatch) -> tuple[Batch, int]:
        """The ledger's steps as transitions, and how many could not be read. Any thread may ask."""
        return decode_steps(rows, self.rows, self.limits)

    def facts_of(self, events: TimedRows) -> list[Events]:
        """Of those that the stitcher held, which keeps no ids. The rows that come after them will follow."""
        self.files_rows = self.fields.joins
        found = event_facts(events, self.rows, {})
        return [part for part in found if len(part.order)]

    def changed_flags(self, tree: StateDict) -> dict[str, str]:
        """Those that gave the stored counts another meaning, each with how it differs."""
        changed = {}
        for flag, value in self.fields.meaning().items():
            if (stored := tree["meaning"].get(flag)) != value and (flag in tree["meaning"] or value):
                was, now = (quoted(setting) if setting else "unset" for setting in (stored, value))
                changed[flag] = f"the stored counts were made with --{flag} {was}, not {now}"
        return changed

    def added_costs(self, tree: StateDict, actions: Coded) -> np.ndarray:
        """How much more each action costs than when `tree` was stored."""
        then = replace(self.fields, action_costs=dict(tree["meaning"].get("action-cost", ())))
        return self.rows.costs_of(actions) - RowReader(then, self.limits).costs_of(actions)

    def dump(self) -> StateDict:
        older = [self._older_until] if math.isfinite(self._older_until) else []
        routing = {"files_rows": self.files_rows, "older_until": older}
        return {"meaning": self.fields.meaning(), "repeats": self._repeats.dump()} | routing

    def restore(self, tree: StateDict) -> None:
        if "repeats" in tree:
            self._repeats.restore(tree["repeats"])
        self.files_rows |= self.fields.joins and tree.get("files_rows", False)
        clock = tree.get("clock", {})
        recent = [time for _, times in clock.get("recent", ()) for time in times]
        older = tree.get("older_until", recent + [time for _, time in clock.get("times", ())])
        self._older_until = max(older, default=-math.inf)

    def _facts(
        self,
        ours: list[tuple[OwnTable, TimedRows]],
        filed: list[tuple[Table, TimedRows]],
        reader: RowReader,
        mapped: Mapped,
    ) -> list[Events]:
        """The ledger finds repeats itself, except those of records from before it took them."""
        found = [own_facts(table, events) for table, events in ours]
        found += [facts for table, events in filed for facts in log_facts(table, events, reader, self.limits)]
        repeats = [np.empty(0, np.int64)]
        if self._repeats.used:
            repeats += [self._seen(events, own_ids(table, self.rows, self.limits)) for table, events in ours]
            repeats += [self._seen(events, reader.ids(table)) for table, events in filed]
        repeated = np.concatenate(repeats)
        mapped.skipped["repeated"] += len(repeated)
        for rows in (events.rows for _, events in filed):
            mapped.skipped["unstitched"] += int(((rows["kind"] == DECISION) & rows["cut"] & ~rows["done"]).sum())
        if mapped.problems or len(repeated):
            bad = list(mapped.problems)
            refused = [as_refused(part, bad, self.limits) for part in found if part.action is not None]
            found = [part.only(~np.isin(part.origin, bad) & ~np.isin(part.order, repeated)) for part in found] + refused
        return [part for part in found if len(part.order)]

    def _seen(self, events: TimedRows, ids: np.ndarray) -> np.ndarray:
        """The `order` of the repeats. A later outcome under a seen id may be a refund, so the ledger must judge it."""
        rows, is_outcome = events.rows, events.rows["kind"] == OUTCOME
        held = self._repeats.holds(keys_within(rows["unit"] + is_outcome, ids))
        return events.order[held & ~(is_outcome & (rows["time"] > self._older_until))]

    def _transitions(self, tables: list[Table], problems: Problems, skipped: Counter[str]) -> tuple[Batch, np.ndarray]:
        batch = join_batches([self.rows.transitions(table, problems) for table in tables])
        origin = np.concatenate([np.empty(0, np.int64), *(table.origin for table in tables)])
        if problems or len(tables) > 1 or self.fields.id:
            rows = self._to_keep(tables, origin, problems, skipped)
            rows = rows[~np.isin(origin[rows], list(problems))]
            batch, origin = batch[rows], origin[rows]
        return batch, origin

    def _to_stitch(self, tables: list[Table], problems: Problems, skipped: Counter[str]) -> TimedRows | None:
        """Where only their order links rows, a bad one stays among them as a gap."""
        events = stacked([self.rows.decisions(table, problems) for table in tables])
        if len(tables) > 1 or self.fields.id:
            units = events.rows["unit"] if self.fields.joins else None
            events = events[self._to_keep(tables, events.origin, problems, skipped, units)]
        if problems:
            bad = np.isin(events.origin, list(problems))
            events.rows["kind"][bad] = GAP
            events = events[~bad if self.fields.step or self.fields.time else events.rows["unit"] != 0]
        return events if len(events) else None

    def _to_keep(
        self,
        tables: list[Table],
        origin: np.ndarray,
        problems: Problems,
        skipped: Counter[str],
        units: np.ndarray | None = None,
    ) -> np.ndarray:
        """The tables' rows as they came, less good ones that repeat an id, or repeat one within their `units`."""
        rows = np.argsort(np.concatenate([origin[:0], *(table.order for table in tables)]), kind="stable")
        if not (self.fields.id and tables):
            return rows
        ids = np.concatenate([self.rows.ids(table) for table in tables]) * ~np.isin(origin, list(problems))
        new = self._repeats.are_new((ids if units is None else keys_within(units, ids))[rows])
        skipped["repeated"] += len(new) - int(np.count_nonzero(new))
        return rows[new]

    def _money_comes_apart(self, parsed: Parsed) -> bool:
        """Whether there are outcomes, or decisions that await them, having no field for a reward."""
        roles = [table.layout.roles for table in parsed.tables if not table.layout.lacking]
        unpaid = any("action" in own and "reward" not in own and "cost" not in own for own in roles)
        awaits = self.fields.outcomes_follow and self.fields.missing_reward is None
        return (unpaid and awaits) or any(not table.decides for table in parsed.own)


def _size(tables: list[Table]) -> int:
    return sum(len(table.origin) for table in tables)
