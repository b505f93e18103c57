"""Joins each unit's decisions and outcomes into transitions, in the order of their own times."""

from collections import Counter

import numpy as np

from spdstream.data.arrays import grown
from spdstream.data.batch import Batch, join_batches
from spdstream.data.keys import keys_within
from spdstream.runtime.storage import Tree
from spdstream_connectors.episodes import join_steps
from spdstream_connectors.episodes.events import EVENT, LABELS, Events, LabelPool, chosen
from spdstream_connectors.episodes.timer_queue import empty_timer_queue, with_room

_AT_ONCE = 1 << 16
_SPARE_LABELS = 200_000


class TimeJoin:
    """Events are held until it is told that nothing earlier is expected, and are then taken in order.

    A decision stays open until its unit's next one or an ending. It waits as `stitching.patience` says. With
    `one_step` every decision is an ending. With `lingers`, one that has ended stays open for later outcomes until
    its unit's next.
    """

    def __init__(self, most: int, expiry: float | None, ends_at_last_row: bool, one_step: bool, lingers: bool) -> None:
        self._settings = {"most": min(most, 2**40), "expiry": expiry or 0.0, "ends_at_last_row": ends_at_last_row}
        self._settings |= {"one_step": one_step, "lingers": lingers}
        self._finished: list[Batch] = []
        self._begin()

    @property
    def waiting(self) -> Batch:
        """The decisions whose units have not been seen since, each with its own state as the next."""
        rows = chosen(self._join.events, self._slots(self._totals["open"]))
        state, action = self.pool.labels("state", rows), self.pool.labels("action", rows)
        return Batch(state, action, state, rows["reward"].copy(), np.zeros(len(rows), bool))

    @property
    def open(self) -> int:
        return int(self._totals["open"] + self._totals["held"])

    def add(self, rows: np.ndarray, cells: np.ndarray, until: np.ndarray) -> None:
        """Events as the pool gave them. After each, nothing up to its `until` is expected."""
        for first in range(0, len(rows), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            slots = self._room_for(len(rows[part]))
            self._cells[slots] = _widened(cells[part], len(self.pool.names))
            join_steps.add(self._join, rows[part], slots, until[part])
            self._collect()

    def end_in_silence(self, look_ahead: float | None) -> None:
        """From now on a unit's last decision is an ending, and an outcome is discounted by its delay."""
        self._totals["ends_at_last_row"], self._totals["look_ahead"] = True, look_ahead or 0.0

    def settle(self, until: float) -> None:
        if self.open:
            join_steps.settle(self._join, float(until))
            self._collect()

    def end(self) -> None:
        """Nothing more will come. Decisions that have not ended stay `waiting`."""
        if self.open:
            self.settle(self._join.events["time"][self._slots(self.open)].max())
            join_steps.end(self._join)
            self._collect()

    def take(self) -> tuple[Batch | None, Counter[str]]:
        """What was finished since the last call, and what was dropped, by reason."""
        finished, self._finished = join_batches(self._finished) if self._finished else None, []
        dropped = Counter({reason: int(self._totals[reason]) for reason in join_steps.DROPPED})
        dropped["over_limit"], self.pool.overflowed = self.pool.overflowed, 0
        for reason in join_steps.DROPPED:
            self._totals[reason] = 0
        # A whole log's events wait on disk too, so its pool must stay as it is.
        if not self._settings["lingers"] and len(self.pool) > self._tidy_at:
            self.restore(self.dump())
        return finished, +dropped

    def hand_over(self) -> Events:
        """Everything that waits, which it then forgets."""
        slots = self._slots(self.open)
        rows, order = chosen(self._join.events, slots), np.arange(len(slots)) << 24
        fields = self.pool.frame(_widened(self._cells[slots], len(self.pool.names)))
        events = Events(
            rows, order >> 24, order, 0 * order, tuple(self.pool.labels(name, rows) for name in LABELS), fields
        )
        self._begin()
        return events

    def dump(self) -> Tree:
        slots = self._slots(self.open)
        stored = self.pool.dump(chosen(self._join.events, slots), _widened(self._cells[slots], len(self.pool.names)))
        return stored | {"longest_gap": float(self._totals["longest_gap"])}

    def restore(self, tree: Tree) -> None:
        self._begin()
        self._totals["longest_gap"] = tree["longest_gap"]
        rows, cells = self.pool.restore(tree)
        self.add(rows, cells, np.full(len(rows), -np.inf))
        self._tidy_at += 2 * len(self.pool) + len(rows)

    def _begin(self) -> None:
        totals = np.zeros(1, join_steps.TOTALS)
        for name, value in self._settings.items():
            totals[name] = value
        events, entries, free = (np.zeros(1, dtype) for dtype in (EVENT, join_steps.ENTRY, np.int64))
        self._join = join_steps.Join(totals, events, entries, empty_timer_queue(), free, np.zeros((1, 2), np.int64))
        self._totals, self._cells, self.pool, self._tidy_at = totals[0], np.empty((1, 0)), LabelPool(), _SPARE_LABELS

    def _room_for(self, size: int) -> np.ndarray:
        """Free slots for that many events."""
        join, totals = self._join, self._totals
        if size > totals["free"]:
            had, wanted = len(join.events), (len(join.events) + size) * 3 // 2
            join = join._replace(
                events=grown(join.events, wanted),
                free=grown(join.free, wanted),
                finished=np.empty((wanted, 2), np.int64),
            )
            join.free[totals["free"] : totals["free"] + wanted - had] = np.arange(had, wanted)
            totals["free"] += wanted - had
        join = join._replace(timers=with_room(join.timers, size))
        if totals["entries"] + 2 * size > 0.7 * len(join.entries):
            old, totals["entries"] = join.entries, 0
            live = int(np.count_nonzero(old["first"] | old["open"]))
            join = join._replace(entries=np.zeros(2 << (live + 2 * size).bit_length(), join_steps.ENTRY))
            join_steps.enter_again(join, old)
        self._join, self._cells = join, _widened(grown(self._cells, len(join.events)), len(self.pool.names))
        totals["free"] -= size
        return join.free[totals["free"] : totals["free"] + size].copy()

    def _slots(self, size: int) -> np.ndarray:
        slots = np.empty(size, np.int64)
        if size:
            join_steps.list_slots(self._join, slots)
        return slots

    def _collect(self) -> None:
        """Make a batch of what has finished, before its slots are used again."""
        slots, following = self._join.finished[: self._totals["finished"]].T
        if not len(slots):
            return
        self._totals["finished"], pool, done = 0, self.pool, following == 0
        following = following + slots * done
        rows, next_rows = chosen(self._join.events, slots), chosen(self._join.events, following)
        raw = rows["raw"].all() and next_rows["raw"].all()
        self._finished.append(
            Batch(
                pool.labels("state", rows),
                pool.labels("action", rows),
                pool.labels("state", next_rows),
                rows["reward"].copy(),
                done,
                fields=pool.frame(self._cells[slots]) if raw else None,
                next_fields=pool.frame(self._cells[following]) if raw else None,
                offer=pool.labels("offer", rows),
                serial=keys_within(rows["time"].copy().view(np.int64), rows["unit"]).view(np.uint64) >> np.uint64(11),
                time=rows["time"].copy(),
                unit=rows["unit"].copy(),
                elapsed=np.where(done, np.nan, next_rows["time"] - rows["time"]),
            )
        )


def _widened(cells: np.ndarray, width: int) -> np.ndarray:
    """With missing values in the fields that the pool has met since."""
    lacking = width - cells.shape[1]
    return np.pad(cells, ((0, 0), (0, lacking)), constant_values=np.nan) if lacking else cells
