"""Gives each row its next state: it has one, or the stitcher finds it by order, or the join finds it by time."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from spdstream.data.batch import Batch, join_batches
from spdstream.data.columns import Problems
from spdstream.runtime.storage import Tree
from spdstream.service.protocols import NO_RECORD, Joined, Stream
from spdstream_connectors.episodes.events import DECISION, Events
from spdstream_connectors.episodes.joining import TimeJoin
from spdstream_connectors.episodes.ordering import Ordering
from spdstream_connectors.episodes.ripening import Ripe, Ripening
from spdstream_connectors.episodes.stitching import Stitcher
from spdstream_connectors.episodes.watermark import Watermark
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.mapper import Mapped


class Joiner:
    """With `whole_log`, rows that are joined by time may come in any order, and wait for `finish`.

    Under a look-ahead, and for what `decide` wrote, silence is then an ending, and only ripe decisions are given.
    """

    def __init__(self, fields: Fields, whole_log: bool = False) -> None:
        bounds = (fields.max_open_episodes, fields.episode_expiry, fields.ends_at_last_row)
        self.stitcher = Stitcher(*bounds) if fields.episode and not fields.joins else None
        self._by_time = TimeJoin(*bounds, fields.one_step, lingers=whole_log)
        self._watermark, self._wait = Watermark(), fields.outcome_wait
        self._whole_log, self._reads_rows = whole_log, fields.joins
        self._rows_end_themselves = False
        self._ordering: Ordering | None = None
        self._fields, self.ripe = fields, Ripe()
        self._ripening = Ripening() if fields.look_ahead or not fields.joins else None

    @property
    def open(self) -> int:
        return self._by_time.open + (self.stitcher.open if self.stitcher else 0)

    @property
    def waiting(self) -> Batch:
        """The decisions whose next rows have not come, each with its own state as the next."""
        return (self.stitcher or self._by_time).waiting

    def censored(self) -> Batch:
        """The waiting rows, if rows say for themselves whether they end: these are known not to."""
        return self.waiting if self._rows_end_themselves else join_batches([])

    def join(self, mapped: Mapped, stream: Stream | None = None, unread: Collection[Stream] | None = ()) -> Joined:
        """`unread` are the streams that have more records, or None if that is not known."""
        joined = Joined(mapped.batch, mapped.origin, mapped.problems, mapped.skipped)
        if self.stitcher and (steps := mapped.steps) is not None:
            self._rows_end_themselves |= bool((steps.batch.done & steps.acts).any())
            joined.batch, joined.origin, dropped = self.stitcher.stitch(steps, mapped.problems)
            joined.skipped["unstitched"] += dropped
        if mapped.events is None:
            return joined
        self._watermark.read_from(_name(stream), None if unread is None else list(map(_name, unread)))
        self._add(mapped.events)
        return joined if self._whole_log else self._with_finished(joined)

    def settle(self) -> Joined:
        self._by_time.settle(self._watermark.when_all_is_read - self._wait)
        return self._finished()

    def finish(self) -> Iterator[Joined]:
        """The transitions that had to wait for the end of a whole log."""
        fields = self._fields
        if self._ordering and self._ripening:
            self._by_time.end_in_silence(fields.look_ahead)
            self.ripe = self._ripening.ripe(fields.look_ahead, fields.one_step or fields.ends_at_last_row)
        for rows, cells in self._ordering.in_order(fields.look_ahead or np.inf) if self._ordering else ():
            self._by_time.add(rows, cells, np.nextafter(rows["time"], -np.inf))
            yield self._finished()
        self._by_time.end()
        yield self._finished()
        if self.stitcher:
            yield Joined(*self.stitcher.end(), Problems())

    def hand_over(self) -> Events | None:
        """What waits to be joined by time, for a ledger to take over."""
        return self._by_time.hand_over() if self._by_time.open else None

    def dump(self) -> Tree:
        return {
            "open": self.stitcher and self.stitcher.dump(),
            "joiner": self._by_time.dump(),
            "clock": self._watermark.dump(),
            "rows_end_themselves": self._rows_end_themselves,
        }

    def restore(self, tree: Tree) -> None:
        if self.stitcher:
            self.stitcher.restore(tree["open"])
        if "joiner" in tree:
            self._by_time.restore(tree["joiner"])
            self._watermark.restore(tree["clock"])
            self._rows_end_themselves = tree["rows_end_themselves"]

    def _add(self, events: Events) -> None:
        rows = events.rows
        self._rows_end_themselves |= self._reads_rows and bool(rows["done"][rows["kind"] == DECISION].any())
        if self._whole_log:
            self._ordering = self._ordering or Ordering()
            rows, cells = self._by_time.pool.put(events)
            self._ordering.add(rows, cells)
            if self._ripening:
                self._ripening.add(rows)
            return
        now = self._watermark.ticks(rows["time"])
        waits = self._wait or self._watermark.held_back
        until = now - self._wait if waits else np.maximum(now, rows["time"])
        self._by_time.add(*self._by_time.pool.put(events), until)

    def _finished(self) -> Joined:
        return self._with_finished(Joined(join_batches([]), np.empty(0, np.int64), Problems(), Counter()))

    def _with_finished(self, joined: Joined) -> Joined:
        finished, dropped = self._by_time.take()
        joined.skipped += dropped
        if finished is not None and finished.time is not None and (young := finished.time > self.ripe.until).any():
            finished, joined.skipped["ripening"] = finished[~young], int(young.sum())
        if finished is not None:
            unnumbered = replace(joined.batch, serial=np.zeros(len(joined.batch), np.uint64))
            joined.batch = join_batches([unnumbered, finished]) if len(unnumbered) else finished
            joined.origin = np.append(joined.origin, np.full(len(finished), NO_RECORD))
        return joined


def _name(stream: Stream | None) -> str:
    return stream.name if stream else ""
