"""The one pipeline from a log's own columns to checked transitions.

1. Keep the rows that pass --where.   2. Read each role's column.   3. Leave out repeated ids.
4. Give each row its next state: it has one, or the stitcher finds it by order, or the joiner finds it by time.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from spdstream.data.batch import Batch, join_batches
from spdstream.data.columns import Problems
from spdstream.data.limits import Limits, quoted
from spdstream.deciding.records import Outcomes
from spdstream.runtime.storage import Tree
from spdstream.service.protocols import Decoded
from spdstream_connectors.episodes.events import DECISION, OUTCOME, Events, in_order
from spdstream_connectors.episodes.joining import Joiner
from spdstream_connectors.episodes.ordering import Ordering
from spdstream_connectors.episodes.repeats import Repeats
from spdstream_connectors.episodes.stitching import Stitcher, stacked
from spdstream_connectors.episodes.watermark import Watermark
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.own_records import OwnTable, entries, own_events
from spdstream_connectors.mapping.roles import Table
from spdstream_connectors.mapping.rows import RowReader
from spdstream_connectors.mapping.surveying import Surveyor


class Mapper:
    """With `whole_log`, rows that are joined by time may come in any order, and wait for `finish`."""

    def __init__(self, fields: Fields, limits: Limits, whole_log: bool = False) -> None:
        self.fields, self.limits = fields, limits
        self.rows, self.outcome_rows = RowReader(fields, limits), RowReader(fields.for_outcomes(), limits)
        bounds = (fields.max_open_episodes, fields.episode_expiry, fields.ends_at_last_row)
        self.stitcher = Stitcher(*bounds) if fields.episode and not fields.joins else None
        self.joiner, self.clock = Joiner(*bounds, fields.one_step, lingers=whole_log), Watermark()
        self.surveyor = Surveyor(self.rows, limits)
        self._repeats, self._whole_log = Repeats(), whole_log
        self._rows_end_themselves = False
        self._ordering: Ordering | None = None

    @property
    def recipe(self) -> dict[str, Any] | None:
        return msgspec.to_builtins(self.fields.recipe)

    @property
    def open(self) -> int:
        return self.joiner.open + (self.stitcher.open if self.stitcher else 0)

    def survivors(self) -> Batch:
        """The waiting rows, if rows say for themselves whether they end: these are known not to."""
        return (self.stitcher or self.joiner).waiting if self._rows_end_themselves else join_batches([])

    def check(self, tables: list[Table], problems: Problems, own: list[OwnTable]) -> None:
        """Note bad records, and change nothing."""
        for ours in own:
            own_events(ours, self.rows, self.limits, problems)
        read = self.rows.decisions if self.fields.joins else self.rows.steps if self.stitcher else self.rows.transitions
        for table in tables:
            read(self.rows.wanted(table, problems), problems)

    def map(self, tables: list[Table], problems: Problems, own: list[OwnTable], outcomes: bool = False) -> Decoded:
        """The transitions of the good records, in order. One bad row refuses its whole record."""
        size = sum(len(table.origin) for table in tables)
        ours = [own_events(table, self.rows, self.limits, problems) for table in own]
        if not outcomes:
            self.surveyor.observe(tables, problems)
            tables = [self.rows.wanted(table, problems) for table in tables]
        skipped, events = Counter(filtered=size - sum(len(table.origin) for table in tables)), []
        if outcomes or self.fields.joins:
            read = self.outcome_rows.outcomes if outcomes else self.rows.decisions
            events, tables = [read(table, problems) for table in tables], []
            self._rows_end_themselves |= any(part.rows["done"][part.rows["kind"] == DECISION].any() for part in events)
        stitcher = self.stitcher if tables else None
        decoded = self._stitched(stitcher, tables, problems) if stitcher else self._explicit(tables, problems)
        decoded.skipped += skipped
        if parts := [part for part in events + ours if len(part)]:
            self._join(in_order(parts), list(zip(own, ours, strict=True)), decoded)
        return decoded

    def settle(self) -> Decoded:
        """What the clock has finished, now that no stream has anything unread."""
        self.joiner.settle(self.clock.when_all_is_read - self.fields.outcome_wait)
        return self._take_joined(self._explicit([], Problems()))

    def finish(self) -> Iterator[Decoded]:
        """The transitions that had to wait for the end of a whole log."""
        for rows, cells in self._ordering.in_order() if self._ordering else ():
            self.joiner.add(rows, cells, np.nextafter(rows["time"], -np.inf))
            yield self._joined_alone()
        self.joiner.end()
        yield self._joined_alone()
        if self.stitcher:
            yield Decoded(*self.stitcher.end(), Problems())

    def dump(self) -> Tree:
        joining = {
            "joiner": self.joiner.dump(),
            "clock": self.clock.dump(),
            "repeats": self._repeats.dump(),
            "rows_end_themselves": self._rows_end_themselves,
        }
        return {"meaning": self.fields.meaning(), "open": self.stitcher and self.stitcher.dump(), **joining}

    def restore(self, tree: Tree) -> None:
        for flag, value in self.fields.meaning().items():
            if (stored := tree["meaning"].get(flag)) != value and (flag in tree["meaning"] or value):
                was, now = (quoted(setting) if setting else "unset" for setting in (stored, value))
                raise ValueError(f"the stored counts were made with --{flag} {was}, not {now}")
        if self.stitcher:
            self.stitcher.restore(tree["open"])
        if "joiner" in tree:
            self.joiner.restore(tree["joiner"])
            self.clock.restore(tree["clock"])
            self._repeats.restore(tree["repeats"])
            self._rows_end_themselves = tree["rows_end_themselves"]

    def _explicit(self, tables: list[Table], problems: Problems) -> Decoded:
        batch = join_batches([self.rows.transitions(table, problems) for table in tables])
        origin, skipped = np.concatenate([np.empty(0, np.int64), *(table.origin for table in tables)]), Counter[str]()
        if problems or len(tables) > 1 or self.fields.id:
            rows = self._to_keep(tables, origin, problems, skipped)
            rows = rows[~np.isin(origin[rows], list(problems))]
            batch, origin = batch[rows], origin[rows]
        return Decoded(batch, origin, problems, skipped)

    def _stitched(self, stitcher: Stitcher, tables: list[Table], problems: Problems) -> Decoded:
        steps, skipped = stacked([self.rows.steps(table, problems) for table in tables]), Counter[str]()
        if len(tables) > 1 or self.fields.id:
            steps = steps.only(self._to_keep(tables, steps.origin, problems, skipped))
        self._rows_end_themselves |= bool((steps.batch.done & steps.acts).any())
        batch, origin, skipped["unstitched"] = stitcher.stitch(steps, problems)
        return Decoded(batch, origin, problems, skipped)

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

    def _join(self, events: Events, own: list[tuple[OwnTable, Events]], decoded: Decoded) -> None:
        good = ~np.isin(events.origin, list(decoded.problems))
        kept = good & self._are_new(events.ids * good, decoded.skipped)
        if not len(events := events if kept.all() else events[kept]):
            return
        rows, wait = events.rows, self.fields.outcome_wait
        earns = rows["kind"] == OUTCOME
        if any(table.decides for table, _ in own):
            decoded.entered, origin = entries(own, events.origin)
            earns |= np.isin(events.origin, origin, kind="table")
        earns &= rows["reward"] != 0
        decoded.earned = Outcomes(rows["unit"][earns], rows["time"][earns], rows["reward"][earns])
        if self._whole_log:
            self._ordering = self._ordering or Ordering()
            self._ordering.add(*self.joiner.pool.put(events))
            return
        now = self.clock.ticks(rows["time"])
        until = now - wait if wait or self.clock.held_back else np.maximum(now, rows["time"])
        self.joiner.add(*self.joiner.pool.put(events), until)
        self._take_joined(decoded)

    def _take_joined(self, decoded: Decoded) -> Decoded:
        decoded.joined, dropped = self.joiner.take()
        decoded.skipped += dropped
        return decoded

    def _joined_alone(self) -> Decoded:
        decoded = self._take_joined(self._explicit([], Problems()))
        batch: Batch = decoded.joined or decoded.batch
        return Decoded(batch, np.arange(len(batch)), Problems(), decoded.skipped)
