"""Gives a log's own columns their roles: keeps the rows that pass --where, checks them, and leaves out repeats."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from spdstream.data.batch import Batch, join_batches
from spdstream.data.columns import Problems
from spdstream.data.limits import Limits, quoted
from spdstream.deciding.records import Exposures, Outcomes
from spdstream.runtime.storage import Tree
from spdstream_connectors.episodes.events import Events, in_order
from spdstream_connectors.episodes.repeats import Repeats
from spdstream_connectors.episodes.stitching import Steps, stacked
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.own_records import experiment_events, own_events
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.roles import Table
from spdstream_connectors.mapping.rows import RowReader


@dataclass
class Mapped:
    """The good records, in order. Those in `batch` have their next states, and row `k` came from record `origin[k]`.

    `steps` get theirs from the row that follows, and `events` by their times.
    """

    batch: Batch
    origin: np.ndarray
    problems: Problems
    skipped: Counter[str]
    steps: Steps | None = None
    events: Events | None = None
    exposures: Sequence[Exposures] = ()
    outcomes: Outcomes | None = None


class Mapper:
    def __init__(self, fields: Fields, limits: Limits) -> None:
        self.fields, self.limits = fields, limits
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

        events, steps = [], None
        if parsed.are_outcomes or self.fields.joins:
            read = self.outcome_rows.outcomes if parsed.are_outcomes else self.rows.decisions
            events, tables = [read(table, problems) for table in tables], []
        elif self.fields.episode and tables:
            steps, tables = self._steps(tables, problems, skipped), []
        mapped = Mapped(*self._transitions(tables, problems, skipped), problems, skipped, steps)

        if parts := [part for part in events + own if len(part)]:
            mapped.events = self._new_events(in_order(parts), problems, skipped)
        if mapped.events is not None:
            mapped.exposures, mapped.outcomes = experiment_events(parsed.own, own, mapped.events)
        return mapped

    def dump(self) -> Tree:
        return {"meaning": self.fields.meaning(), "repeats": self._repeats.dump()}

    def restore(self, tree: Tree) -> None:
        for flag, value in self.fields.meaning().items():
            if (stored := tree["meaning"].get(flag)) != value and (flag in tree["meaning"] or value):
                was, now = (quoted(setting) if setting else "unset" for setting in (stored, value))
                raise ValueError(f"the stored counts were made with --{flag} {was}, not {now}")
        if "repeats" in tree:
            self._repeats.restore(tree["repeats"])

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
