"""The stitcher's compiled loops.

Rows lie in slots in the order of their arrival, and slot 0 stands for none. A hash table holds the latest slot of each
unit and step number.
"""

from typing import NamedTuple

import numpy as np

from spdstream.runtime.compiled import inlined, kernel, nonnegative, prefetch
from spdstream_connectors.episodes.events import DECISION, GAP

LEAST_PATIENCE, PATIENT_GAPS = 100 * 24 * 3600.0, 5.0

# `leaving` and `arriving` count the rows that wait so, and none lies before its `first_`.
TOTALS = np.dtype(
    [(name, "i8") for name in ("most", "numbered", "by_time", "ends_at_last_row")]
    + [(name, "i8") for name in ("used", "leaving", "arriving", "first_leaving", "first_arriving")]
    + [(name, "i8") for name in ("linked", "late", "unstitched", "evicted")]
    + [("expiry", "f8"), ("longest_gap", "f8")]
)


class Slots(NamedTuple):
    totals: np.ndarray
    rows: np.ndarray
    table: np.ndarray  # open addressing; its length is a power of two, and over twice that of `rows`
    links: np.ndarray  # a decision's slot, that of its next or its own for an ending, and that which finished it


@inlined
def _start(slots: Slots, unit: int, number: int) -> int:
    return nonnegative((unit + number * 0x2545F4914F6CDD1D) & (len(slots.table) - 1))


@inlined
def _place(slots: Slots, unit: int, number: int) -> int:
    place = _start(slots, unit, number)
    while slots.table[place]:
        row = slots.rows[nonnegative(slots.table[place])]
        if row["unit"] == unit and row["number"] == number:
            break
        place = nonnegative((place + 1) & (len(slots.table) - 1))
    return place


@inlined
def _link(slots: Slots, decision: int, following: int, finisher: int) -> None:
    link = nonnegative(slots.totals[0]["linked"])
    slots.links[link, 0] = decision
    slots.links[link, 1] = following
    slots.links[link, 2] = finisher
    slots.totals[0]["linked"] += 1


@inlined
def _stop_leaving(slots: Slots, slot: int) -> bool:
    """Returns whether it was."""
    was = slots.rows[slot]["leaving"]
    slots.rows[slot]["leaving"] = False
    slots.totals[0]["leaving"] -= was
    return was


@inlined
def _stop_arriving(slots: Slots, slot: int) -> bool:
    was = slots.rows[slot]["arriving"]
    slots.rows[slot]["arriving"] = False
    slots.totals[0]["arriving"] -= was
    return was


@inlined
def _take(slots: Slots, slot: int) -> None:
    totals, row = slots.totals[0], slots.rows[slot]
    place = _place(slots, row["unit"], row["number"])
    before = same = nonnegative(slots.table[place])
    after = nonnegative(0)
    if totals["numbered"]:
        before = nonnegative(slots.table[_place(slots, row["unit"], row["number"] - 1)])
        after = nonnegative(slots.table[_place(slots, row["unit"], row["number"] + 1)])
    if totals["by_time"] and slots.rows[before]["leaving"] and row["time"] < slots.rows[before]["time"]:
        totals["late"] += 1
        return
    slots.table[place] = slot

    if row["kind"] != GAP and _stop_leaving(slots, before):
        _link(slots, before, slot, slot)
        totals["longest_gap"] = max(totals["longest_gap"], row["since"] - slots.rows[before]["since"])
    elif totals["numbered"]:
        row["arriving"] = True
        totals["arriving"] += 1
    totals["unstitched"] += _stop_leaving(slots, same)
    _stop_arriving(slots, same)

    if row["kind"] != DECISION:
        return
    if row["done"]:
        _link(slots, slot, slot, slot)
    elif row["cut"]:
        totals["unstitched"] += 1
    elif _stop_arriving(slots, after):
        _link(slots, slot, after, slot)
    else:
        row["leaving"] = True
        totals["leaving"] += 1


@inlined
def _earliest(slots: Slots, now: float) -> float:
    """A row waits as long as is set, or else five times the longest gap seen and at least 100 days."""
    totals = slots.totals[0]
    if not (totals["expiry"] or totals["longest_gap"]):
        return -np.inf
    return now - (totals["expiry"] or max(LEAST_PATIENCE, PATIENT_GAPS * totals["longest_gap"]))


@kernel
def evict(slots: Slots, now: float, most: int) -> None:
    """Drop or end the oldest rows, while they have waited too long or are over `most`."""
    totals, earliest = slots.totals[0], _earliest(slots, now)
    while totals["first_leaving"] < totals["used"]:
        slot = nonnegative(totals["first_leaving"])
        expired = slots.rows[slot]["since"] < earliest
        if slots.rows[slot]["leaving"] and not expired and totals["leaving"] <= most:
            break
        if _stop_leaving(slots, slot):
            if totals["ends_at_last_row"] and (expired or totals["by_time"]):
                _link(slots, slot, slot, 0)
            else:
                totals["unstitched"] += 1
                totals["evicted"] += 1
        totals["first_leaving"] += 1
    while totals["arriving"] and totals["first_arriving"] < totals["used"]:
        row = slots.rows[nonnegative(totals["first_arriving"])]
        if row["arriving"] and row["since"] >= earliest and totals["arriving"] <= most:
            break
        _stop_arriving(slots, totals["first_arriving"])
        totals["first_arriving"] += 1


@kernel
def stitch(slots: Slots, stop: int, now: float) -> None:
    """Take the new rows, which fill the slots up to `stop`. No row's time moves the clock past `now`."""
    totals, rows = slots.totals[0], slots.rows
    for slot in range(totals["used"], stop):
        ahead, soon = rows[min(slot + 16, stop - 1)], rows[min(slot + 8, stop - 1)]
        prefetch(slots.table, _start(slots, ahead["unit"], ahead["number"]))
        prefetch(rows, slots.table[_start(slots, soon["unit"], soon["number"])])
        clock = min(rows[slot]["since"], now)
        if rows[nonnegative(totals["first_leaving"])]["since"] < _earliest(slots, clock):
            evict(slots, clock, stop)
        _take(slots, nonnegative(slot))
        totals["used"] = slot + 1


@kernel
def index(slots: Slots) -> None:
    for slot in range(1, slots.totals[0]["used"]):
        slots.table[_place(slots, slots.rows[slot]["unit"], slots.rows[slot]["number"])] = slot
