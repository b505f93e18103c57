"""Gives a log's own columns their roles: keeps the rows that pass --where, checks them, and leaves out repeats."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from spdstream.data.batch import Batch, join_batches
from spdstream.data.columns import Coded, Problems
from spdstream.data.limits import Limits, quoted
from spdstream.runtime.storage import Tree
from spdstream.service.protocols import Facts
from spdstream_connectors.episodes.events import Events, in_order
from spdstream_connectors.episodes.repeats import Repeats
from spdstream_connectors.episodes.stitching import Steps, stacked
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.filing import as_refused, event_facts, log_facts, own_facts
from spdstream_connectors.mapping.own_records import OwnTable, own_events
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.recalling import recalled
from spdstream_connectors.mapping.roles import Table
from spdstream_connectors.mapping.rows import RowReader


@dataclass
class Mapped:
    """The good records, in order. Those in `batch` have their next states, and row `k` came from record `origin[k]`.

    `steps` get theirs from the row that follows, and `events` by their times. `facts` are for the ledger.
    """

    batch: Batch
    origin: np.ndarray
    problems: Problems
    skipped: Counter[str]
    steps: Steps | None = None
    events: Events | None = None
    facts: Sequence[Facts] = ()


class Mapper:
    """With a `ledger`, what `decide` and `outcome` wrote goes there, and so do a topic's outcomes.

    A log's own rows that are joined by time go there only under a look-ahead, as their topic already keeps them.
    """

    def __init__(self, fields: Fields, limits: Limits, ledger: bool = False) -> None:
        self.fields, self.limits, self._ledger = fields, limits, ledger
        self.joins_events = not ledger or (fields.joins and not fields.look_ahead)
        self.rows, self.outcome_rows = RowReader(fields, limits), RowReader(fields.for_outcomes(), limits)
        self._repeats = Repeats()

    @property
    def recipe(self) -> dict[str, Any] | None:
        return msgspec.to_builtins(self.fields.recipe)

    def check(self, parsed: Parsed) -> Problems:
        """The records that `map` would refuse. No id is remembered."""
        rows, problems = self.rows, Problems(parsed.problems)
        for own in parsed.own:
            own_events(own, rows, self.limits, problems)
        read = rows.decisions if self.fields.joins else rows.steps if self.fields.episode else rows.transitions
        for table in parsed.tables:
            read(rows.wanted(table, problems), problems)
        return problems

    def map(self, parsed: Parsed) -> Mapped:
        """One bad row refuses its whole record."""
        problems, skipped, tables = Problems(parsed.problems), Counter(parsed.skipped), parsed.tables
        own = [own_events(table, self.rows, self.limits, problems) for table in parsed.own]
        if not parsed.are_outcomes:
            tables = [self.rows.wanted(table, problems) for table in tables]
            skipped["filtered"] += _size(parsed.tables) - _size(tables)

        reader, timed, steps = self.outcome_rows if parsed.are_outcomes else self.rows, [], None
        if parsed.are_outcomes or self.fields.joins:
            read = reader.outcomes if parsed.are_outcomes else reader.decisions
            timed, tables = [(table, read(table, problems)) for table in tables if len(table.origin)], []
        elif self.fields.episode and tables:
            steps, tables = self._steps(tables, problems, skipped), []
        mapped = Mapped(*self._transitions(tables, problems, skipped), problems, skipped, steps)

        ours = list(zip(parsed.own, own, strict=True))
        to_join = [events for table, events in ours if not (self._ledger and table.decides)]
        to_join += [events for _, events in timed]
        if self._ledger:
            to_file = timed if parsed.are_outcomes or not self.joins_events else []
            mapped.facts = self._facts(ours, to_file, reader, mapped)
        if self.joins_events and to_join:
            mapped.events = self._new_events(in_order(to_join), problems, skipped)
        return mapped

    def recall(self, rows: pa.RecordBatch) -> Batch:
        """Any thread may ask."""
        return recalled(rows, self.rows, self.limits)

    def facts_of(self, events: Events) -> list[Facts]:
        """Of those that a released join still held. It kept no ids."""
        return list(event_facts(events, self.rows, {}))

    def changed_flags(self, tree: Tree) -> dict[str, str]:
        """Those that gave the stored counts another meaning, each with how it differs."""
        changed = {}
        for flag, value in self.fields.meaning().items():
            if (stored := tree["meaning"].get(flag)) != value and (flag in tree["meaning"] or value):
                was, now = (quoted(setting) if setting else "unset" for setting in (stored, value))
                changed[flag] = f"the stored counts were made with --{flag} {was}, not {now}"
        return changed

    def added_costs(self, tree: Tree, actions: Coded) -> np.ndarray:
        """How much more each action costs than when `tree` was stored."""
        then = replace(self.fields, action_costs=dict(tree["meaning"].get("action-cost", ())))
        return self.rows.costs_of(actions) - RowReader(then, self.limits).costs_of(actions)

    def dump(self) -> Tree:
        return {"meaning": self.fields.meaning(), "repeats": self._repeats.dump()}

    def restore(self, tree: Tree) -> None:
        if "repeats" in tree:
            self._repeats.restore(tree["repeats"])

    def _facts(
        self, ours: list[tuple[OwnTable, Events]], timed: list[tuple[Table, Events]], reader: RowReader, mapped: Mapped
    ) -> list[Facts]:
        """The ledger finds repeats itself, except those of records from before it began."""
        found = [own_facts(table, events) for table, events in ours]
        found += [facts for table, events in timed for facts in log_facts(table, events, reader, self.limits)]
        repeats = [events.order[self._repeats.holds(events.ids)] for _, events in (*ours, *timed)]
        repeated = np.concatenate([np.empty(0, np.int64), *repeats])
        mapped.skipped["repeated"] += 0 if self.joins_events else len(repeated)
        if mapped.problems or len(repeated):
            bad = list(mapped.problems)
            refused = [as_refused(part, bad) for part in found if part.action is not None]
            found = [part.only(~np.isin(part.origin, bad) & ~np.isin(part.order, repeated)) for part in found] + refused
        return [part for part in found if len(part.order)]

    def _transitions(self, tables: list[Table], problems: Problems, skipped: Counter[str]) -> tuple[Batch, np.ndarray]:
        batch = join_batches([self.rows.transitions(table, problems) for table in tables])
        origin = np.concatenate([np.empty(0, np.int64), *(table.origin for table in tables)])
        if problems or len(tables) > 1 or self.fields.id:
            rows = self._to_keep(tables, origin, problems, skipped)
            rows = rows[~np.isin(origin[rows], list(problems))]
            batch, origin = batch[rows], origin[rows]
        return batch, origin

    def _steps(self, tables: list[Table], problems: Problems, skipped: Counter[str]) -> Steps:
        """Bad rows stay among them, because each leaves a gap in its episode."""
        steps = stacked([self.rows.steps(table, problems) for table in tables])
        if len(tables) > 1 or self.fields.id:
            steps = steps.only(self._to_keep(tables, steps.origin, problems, skipped))
        return steps

    def _new_events(self, events: Events, problems: Problems, skipped: Counter[str]) -> Events | None:
        good = ~np.isin(events.origin, list(problems))
        kept = good & self._are_new(events.ids * good, skipped)
        return events if kept.all() else events[kept] if kept.any() else None

    def _to_keep(
        self, tables: list[Table], origin: np.ndarray, problems: Problems, skipped: Counter[str]
    ) -> np.ndarray:
        """The tables' rows as they came, less good ones that repeat an id."""
        rows = np.argsort(np.concatenate([origin[:0], *(table.order for table in tables)]), kind="stable")
        if not (self.fields.id and tables):
            return rows
        ids = np.concatenate([self.rows.ids(table) for table in tables]) * ~np.isin(origin, list(problems))
        return rows[self._are_new(ids[rows], skipped)]

    def _are_new(self, ids: np.ndarray, skipped: Counter[str]) -> np.ndarray:
        new = self._repeats.are_new(ids)
        skipped["repeated"] += len(new) - int(np.count_nonzero(new))
        return new


def _size(tables: list[Table]) -> int:
    return sum(len(table.origin) for table in tables)
