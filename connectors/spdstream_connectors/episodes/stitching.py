"""Joins the rows of an episode into transitions: each row's next state is the state of the row after it."""

from collections import Counter

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.keys import serials
from spdstream_connectors.episodes import links
from spdstream_connectors.episodes.events import EVENT, SIGHTING, LabelPool, chosen, widened, without_chances, words
from spdstream_connectors.mapping.fields import Fields


class Stitcher:
    """It takes rows and cells as `pool` gives them. With step numbers they may come in any order."""

    def __init__(self, fields: Fields) -> None:
        self.pool, self._fields = LabelPool(), fields
        totals = np.zeros(1, links.TOTALS)
        totals["most"] = min(fields.max_open_episodes, 2**40)
        totals["numbered"] = bool(fields.step)
        totals["by_time"] = fields.joins
        totals["ends_at_last_row"] = fields.ends_at_last_row
        totals["expiry"] = fields.episode_expiry or 0.0
        self._slots = links.Slots(totals, *np.empty((3, 0)))
        self.totals = totals[0]
        self.hold(np.empty(0, EVENT), np.empty((0, 0)))

    @property
    def open(self) -> int:
        return int(self.totals["leaving"])

    @property
    def waiting(self) -> Batch:
        """The decisions whose next rows have not come, each with its own state as the next."""
        rows = chosen(self._slots.rows, self._used["leaving"])
        state, action = (self.pool.labels(name, rows[name]) for name in ("state", "action"))
        return Batch(state, action, state, rows["reward"].copy(), np.zeros(len(rows), bool))

    @property
    def gaps(self) -> int:
        """How many rows wait beyond one for each episode."""
        return self.open - len(np.unique(self._used["unit"][self._used["leaving"]]))

    def held(self) -> tuple[np.ndarray, np.ndarray]:
        """Every row that waits, from the oldest."""
        slots = np.flatnonzero(self._used["leaving"] | self._used["arriving"])
        return chosen(self._slots.rows, slots), self._cells[slots]

    def hold(self, rows: np.ndarray, cells: np.ndarray, room: int = 0) -> None:
        """Begin again with just these rows waiting."""
        size = 2 * (len(rows) + room) + 1024
        table = np.zeros(2 << size.bit_length(), np.int32)
        self._slots = links.Slots(self._slots.totals, np.zeros(size, EVENT), table, np.empty((size, 3), np.int64))
        self._cells = np.empty((size, len(self.pool.names)))
        for name in ("used", "first_leaving", "first_arriving"):
            self.totals[name] = 1
        for name in ("leaving", "arriving"):
            self.totals[name] = np.count_nonzero(rows[name])
        self.totals["used"] = self._append(rows, cells)
        if len(rows):
            links.index(self._slots)

    def stitch(self, rows: np.ndarray, cells: np.ndarray, now: float) -> tuple[Batch, np.ndarray]:
        """The finished transitions, and the place of the row that finished each, which is below 0 if none did."""
        if self.totals["used"] + len(rows) > len(self._cells):
            self.hold(*self.held(), room=2 * len(rows))
        first = int(self.totals["used"])
        links.stitch(self._slots, self._append(rows, cells), now)
        links.evict(self._slots, min(now, rows["since"][-1]) if len(rows) else now, self.totals["most"])
        decisions, following, finishers = self._slots.links[: self.totals["linked"]].T
        self.totals["linked"] = 0
        return self._transitions(decisions, following), finishers - first

    def end(self) -> Batch:
        """With `ends_at_last_row`, each episode's last decision as an ending."""
        rows = self._used
        slots = np.flatnonzero((rows["leaving"] | rows["arriving"]) & self._fields.ends_at_last_row)
        slots = slots[np.lexsort((-rows["number"][slots], rows["unit"][slots]))]
        last = np.sort(slots[np.unique(rows["unit"][slots], return_index=True)[1]])
        last = last[rows["leaving"][last]]
        rows["leaving"][last] = False
        self.totals["leaving"] -= len(last)
        return self._transitions(last, last)

    def take_dropped(self) -> Counter[str]:
        """Since the last call, by reason."""
        dropped = Counter({reason: int(self.totals[reason]) for reason in ("late", "unstitched")})
        dropped["over_limit"] = self.pool.overflowed
        self.totals["late"] = self.totals["unstitched"] = self.pool.overflowed = 0
        return +dropped

    @property
    def _used(self) -> np.ndarray:
        return self._slots.rows[: self.totals["used"]]

    def _append(self, rows: np.ndarray, cells: np.ndarray) -> int:
        """Returns the slot after the last."""
        slots = slice(first := int(self.totals["used"]), first + len(rows))
        self._cells = widened(self._cells, len(self.pool.names))
        self._cells[slots] = widened(cells, len(self.pool.names))
        words(self._slots.rows)[slots] = words(rows)
        return slots.stop

    def _transitions(self, slots: np.ndarray, next_slots: np.ndarray) -> Batch:
        rows, next_rows = chosen(self._slots.rows, slots), chosen(self._slots.rows, next_slots)
        pool, fields, ending = self.pool, self._fields, slots == next_slots
        raw = len(rows) and rows["raw"].all() and next_rows["raw"].all()
        timed = fields.time and not np.isnan(rows["time"]).any()
        elapsed = next_rows["time"] - rows["time"] if timed else None
        own, probability = without_chances(pool.frame(self._cells[slots]))
        return Batch(
            pool.labels("state", rows["state"].astype(np.int64)),
            pool.labels("action", rows["action"].astype(np.int64)),
            pool.labels("state", next_rows["state"].astype(np.int64)),
            rows["reward"].copy(),
            ending | (next_rows["done"] & (next_rows["kind"] == SIGHTING)),
            fields=own if raw else None,
            next_fields=without_chances(pool.frame(self._cells[next_slots]))[0] if raw else None,
            probability=probability,
            serial=serials(rows["time"], rows["unit"]) if fields.joins else None,
            time=rows["time"].copy() if timed else None,
            unit=rows["cluster"].copy(),
            episode=rows["unit"].copy() if fields.cluster else None,
            # Times may contradict the order of the steps.
            elapsed=None if elapsed is None else np.where(ending | (elapsed < 0), np.nan, elapsed),
            step=np.where(np.abs(rows["number"]) < 2**52, rows["number"], np.nan) if fields.step else None,
        )
