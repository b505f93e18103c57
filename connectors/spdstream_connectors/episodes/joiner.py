"""Gives each row that carries its own reward its next state. Money that comes apart is the ledger's to place."""

import math
import time
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pyarrow as pa

from spdstream.data.batch import Batch, join_batches
from spdstream.data.columns import Problems
from spdstream.runtime.storage import StateDict
from spdstream.service.protocols import NO_RECORD, Joined, TopicPartition
from spdstream_connectors.episodes import upgrading
from spdstream_connectors.episodes.events import DECISION, LabelPool, TimedRows, dumped, restored
from spdstream_connectors.episodes.sorting import Sorter, merged
from spdstream_connectors.episodes.stitching import Stitcher
from spdstream_connectors.episodes.watermark import Watermark
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.mapper import Mapped

_SPARE_LABELS = 200_000


class Joiner:
    """Rows that go by time are sorted first: within --outcome-wait, or at `finish` if they are a `whole_log`.

    Other rows wait by a clock that stops while the process is down, so that an outage expires nothing.
    """

    def __init__(self, fields: Fields, whole_log: bool = False) -> None:
        self._fields, self._sorts_all = fields, whole_log and fields.joins
        self.stitcher, self._sorter, self._watermark = Stitcher(fields), Sorter(whole_log), Watermark()
        self._epoch, self._tidy_at = time.monotonic(), _SPARE_LABELS
        self._rows_end_themselves = False
        self._inherited: TimedRows | None = None  # what an older release's join held for the ledger

    @property
    def open(self) -> int:
        return self.stitcher.open + len(self._sorter)

    def censored(self) -> Batch:
        """The waiting rows, if rows say for themselves whether they end: these are known not to."""
        return self.stitcher.waiting if self._rows_end_themselves else join_batches([])

    def join(
        self, mapped: Mapped, stream: TopicPartition | None = None, unread: Collection[TopicPartition] | None = ()
    ) -> Joined:
        """`unread` are the streams that have more records, or None if that is not known."""
        if (events := mapped.events) is None:
            return Joined(mapped.batch, mapped.origin, mapped.problems, mapped.skipped)
        if len(self.stitcher.pool) > self._tidy_at and not self._sorts_all:
            self._hold(*self._held())
        rows, cells = self.stitcher.pool.put(events)
        self._rows_end_themselves |= bool((rows["done"] & (rows["kind"] == DECISION)).any())
        if self._fields.joins:
            rows["since"] = rows["time"]
            self._sorter.add(rows, cells)
            joined = _nothing() if self._sorts_all else self._advanced(rows["time"], stream, unread)
        else:
            rows["since"] = now = time.monotonic() - self._epoch
            batch, places = self.stitcher.stitch(rows, cells, now)
            origin = np.where(places < 0, NO_RECORD, events.origin[places.clip(0)])
            joined = Joined(batch, origin, Problems(), self.stitcher.take_dropped())
        return Joined(joined.batch, joined.origin, mapped.problems, mapped.skipped + joined.skipped)

    def settle(self) -> Joined:
        until = self._watermark.when_all_is_read - self._fields.outcome_wait
        return self._released(until, until) if self._fields.joins else _nothing()

    def finish(self) -> Iterator[Joined]:
        """The transitions that had to wait for the end of a whole log, in which nothing expires."""
        for rows, cells in self._sorter.take(math.inf):
            yield self._joined(self.stitcher.stitch(rows, cells, -math.inf)[0])
        yield self._joined(self.stitcher.end())

    def hand_over(self, everything: bool) -> Iterator[TimedRows]:
        """What only a ledger can take, or `everything` that waits by time. It is then forgotten."""
        if self._inherited is not None:
            yield self._inherited
            self._inherited = None
        if everything and self._fields.joins and self.open:
            pool, held = self.stitcher.pool, self.stitcher.held()
            self.stitcher.hold(*merged([]))
            yield pool.events(*held)
            yield from (pool.events(*run) for run in self._sorter.take(math.inf))

    def dump(self) -> StateDict:
        waiting, unsorted = map(dumped, self._held())
        return {
            "stitcher": {
                "waiting": waiting,
                "unsorted": unsorted,
                "now": time.monotonic() - self._epoch,
                "longest_gap": float(self.stitcher.totals["longest_gap"]),
            },
            "clock": self._watermark.dump(),
            "rows_end_themselves": self._rows_end_themselves,
        }

    def restore(self, tree: StateDict, filed: Iterable[pa.Table] = ()) -> None:
        """`filed` are the outcomes that the ledger had by then. They are read only for an older release's rows."""
        if stored := tree.get("stitcher"):
            self._hold(restored(stored["waiting"]), restored(stored["unsorted"]))
            now, longest_gap = stored["now"], stored["longest_gap"]
        else:
            older = upgrading.older_rows(tree, self._fields, filed)
            self._hold(older.waiting, older.unsorted)
            now, longest_gap, self._inherited = older.now, older.longest_gap, older.for_the_ledger
        self._epoch = time.monotonic() - now
        self.stitcher.totals["longest_gap"] = longest_gap
        if "clock" in tree:
            self._watermark.restore(tree["clock"])
            self._rows_end_themselves = tree["rows_end_themselves"]

    def _held(self) -> tuple[TimedRows, TimedRows]:
        pool = self.stitcher.pool
        return pool.events(*self.stitcher.held()), pool.events(*self._sorter.held())

    def _hold(self, waiting: TimedRows, unsorted: TimedRows) -> None:
        """In a new pool, without the labels that no row needs any more."""
        pool = self.stitcher.pool = LabelPool()
        self._sorter = Sorter(on_disk=False)
        if len(unsorted):
            self._sorter.add(*pool.put(unsorted))
        self.stitcher.hold(*pool.put(waiting))
        self._tidy_at = _SPARE_LABELS + 2 * len(pool) + len(waiting)

    def _advanced(
        self, times: np.ndarray, stream: TopicPartition | None, unread: Collection[TopicPartition] | None
    ) -> Joined:
        self._watermark.read_from(stream.name if stream else "", None if unread is None else [s.name for s in unread])
        now = self._watermark.tick(times) - self._fields.outcome_wait
        return self._released(now if self._fields.outcome_wait or self._watermark.held_back else math.inf, now)

    def _released(self, until: float, now: float) -> Joined:
        runs = self._sorter.take(until, 4 * self._fields.max_open_episodes)
        batches = [self.stitcher.stitch(*run, now)[0] for run in runs]
        return self._joined(join_batches([*batches, self.stitcher.stitch(*merged([]), now)[0]]))

    def _joined(self, batch: Batch) -> Joined:
        return Joined(batch, np.full(len(batch), NO_RECORD), Problems(), self.stitcher.take_dropped())


def _nothing() -> Joined:
    return Joined(join_batches([]), np.empty(0, np.int64), Problems())
