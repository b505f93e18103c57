"""The compiled join. Events lie in slots, and slot 0 stands for none.

Each unit's held events form a list in time order, by `before` and `after`. Open decisions form one list from the
`oldest` to the `newest`. Outcomes that name a decision which has not come yet form a list under that name.
"""

from typing import Any, NamedTuple

import numpy as np

from spdstream.runtime.compiled import inlined, kernel, nonnegative, prefetch
from spdstream_connectors.episodes.events import DECISION, FREE, OPEN, OUTCOME, SIGHTING, SPENT
from spdstream_connectors.episodes.stitching import LEAST_PATIENCE, PATIENT_GAPS
from spdstream_connectors.episodes.timer_queue import HEADS, TimerQueue, pop, push

# For a unit: the ends of its held list, the last one put in, and its open decision.
# For a decision's name: the `first` outcome that waits for it, and the decision itself as `open`.
ENTRY = np.dtype([("key", "i8"), *((name, "i4") for name in ("first", "last", "finger", "open"))])
DROPPED = ("late", "unmatched", "unstitched")
TOTALS = np.dtype(
    [(name, "i8") for name in ("most", "entries", "free", "held", "open", "oldest", "newest", "finished")]
    + [(name, "i8") for name in (*DROPPED, "ends_at_last_row", "one_step", "lingers")]
    + [("expiry", "f8"), ("longest_gap", "f8"), ("look_ahead", "f8")]
)


class Join(NamedTuple):
    totals: np.ndarray
    events: np.ndarray
    entries: np.ndarray  # open addressing; its length is a power of two
    timers: TimerQueue
    free: np.ndarray  # a stack of slots
    finished: np.ndarray  # pairs of slots: a decision, and its unit's next or 0


@inlined
def _find(join: Join, key: int) -> Any:
    """The key's entry, or an empty one."""
    place = key & (len(join.entries) - 1)
    while join.entries[nonnegative(place)]["key"] != key and join.entries[nonnegative(place)]["key"] != 0:
        place = (place + 1) & (len(join.entries) - 1)
    return join.entries[nonnegative(place)]


@inlined
def _entry(join: Join, key: int) -> Any:
    entry = _find(join, key)
    join.totals[0]["entries"] += entry["key"] == 0
    entry["key"] = key
    return entry


@inlined
def _release(join: Join, slot: int) -> None:
    events, event, totals = join.events, join.events[slot], join.totals[0]
    if event["named"]:
        name = _find(join, event["named"])
        if event["kind"] == OUTCOME:
            events[event["older"]]["newer"], events[event["newer"]]["older"] = event["newer"], event["older"]
            name["first"] = name["first"] if event["newer"] else event["older"]
        elif name["open"] == slot:
            name["open"] = 0
    event["kind"], join.free[totals["free"]] = FREE, slot
    totals["free"] += 1


@inlined
def _credit(decision: Any, outcome: Any) -> None:
    decision["reward"] += outcome["reward"]
    decision["done"] |= outcome["done"]
    outcome["kind"], outcome["named"] = SPENT, 0


@inlined
def _is_later(one: Any, other: Any) -> bool:
    """An outcome belongs to a decision of the same moment."""
    return one["time"] > other["time"] or (one["time"] == other["time"] and one["kind"] >= OUTCOME > other["kind"])


@inlined
def _meet_by_name(join: Join, slot: int) -> bool:
    """A named decision gets its outcomes at once, whatever lies between. Returns whether the event is to be held."""
    events, event = join.events, join.events[slot]
    name = _entry(join, event["named"])
    if event["kind"] != OUTCOME:
        early, name["first"], name["open"] = name["first"], 0, slot
        while early:
            _credit(event, events[early])
            early = events[early]["older"]
    elif name["open"]:
        decision = events[name["open"]]
        _credit(decision, event)
        event["time"] = max(event["time"], decision["time"])
        return decision["kind"] == OPEN and decision["done"]  # then its unit must be woken
    else:
        event["older"], event["newer"], events[name["first"]]["newer"] = name["first"], 0, slot
        name["first"] = slot
    return True


@inlined
def _hold(join: Join, slot: int) -> None:
    events, event = join.events, join.events[slot]
    unit = _entry(join, event["unit"])
    before, after = unit["last"], 0
    if before and _is_later(events[before], event):
        before = unit["finger"] or before  # another stream's run goes in, one event after the other
        while before and _is_later(events[before], event):
            before = events[before]["before"]
        after = events[before]["after"] if before else unit["first"]
        while after and not _is_later(events[after], event):
            before, after = after, events[after]["after"]
    event["before"], event["after"], events[before]["after"], events[after]["before"] = before, after, slot, slot
    unit["first"], unit["last"], unit["finger"] = (
        unit["first"] if before else slot,
        unit["last"] if after else slot,
        slot,
    )
    join.totals[0]["held"] += 1
    push(join.timers, event["time"], event["unit"])


@inlined
def _open(join: Join, unit: Any, slot: int) -> None:
    totals, event = join.totals[0], join.events[slot]
    event["kind"], event["older"], event["newer"], unit["open"] = OPEN, totals["newest"], 0, slot
    join.events[totals["newest"]]["newer"] = slot
    totals["oldest"], totals["newest"], totals["open"] = totals["oldest"] or slot, slot, totals["open"] + 1


@kernel
def _close(join: Join, slot: int, following: int) -> None:
    totals, events, last = join.totals[0], join.events, join.events[slot]
    events[last["older"]]["newer"], events[last["newer"]]["older"] = last["newer"], last["older"]
    totals["oldest"] = totals["oldest"] if last["older"] else last["newer"]
    totals["newest"] = totals["newest"] if last["newer"] else last["older"]
    _find(join, last["unit"])["open"], totals["open"] = 0, totals["open"] - 1
    last["done"] |= totals["ends_at_last_row"] != 0 and following == 0 and not last["cut"]
    if last["done"] or (following != 0 and not last["cut"]):
        join.finished[totals["finished"], 0] = slot
        join.finished[totals["finished"], 1] = 0 if last["done"] else following
        totals["finished"] += 1
    else:
        totals["unstitched"] += 1
    _release(join, slot)


@inlined
def _take_first(join: Join, unit: Any) -> None:
    totals, slot, opened = join.totals[0], np.int64(unit["first"]), np.int64(unit["open"])
    event, last = join.events[slot], join.events[opened]
    unit["first"], join.events[event["after"]]["before"], totals["held"] = event["after"], 0, totals["held"] - 1
    unit["last"], unit["finger"] = (
        unit["last"] if event["after"] else 0,
        0 if unit["finger"] == slot else unit["finger"],
    )
    late = opened != 0 and event["time"] < last["time"]
    if event["kind"] == OUTCOME:
        if opened == 0:
            totals["unmatched"] += 1
        elif late or event["named"] != 0:
            totals["late"] += 1
        else:
            if totals["look_ahead"]:
                event["reward"] *= np.exp((last["time"] - event["time"]) / totals["look_ahead"])
            _credit(last, event)
    elif event["kind"] != SPENT:
        totals["late"] += late
        if opened and not late:
            totals["longest_gap"] = max(totals["longest_gap"], event["time"] - last["time"])
            last["done"] |= event["done"] and event["kind"] == SIGHTING and not last["cut"]
            _close(join, opened, slot)  # type: ignore[arg-type]
        if event["kind"] == DECISION and not late:
            event["done"] |= totals["one_step"] != 0
            _open(join, unit, slot)  # type: ignore[arg-type]
            return
    _release(join, slot)  # type: ignore[arg-type]


@inlined
def _prefetch_run(join: Join, item: int) -> None:
    """An item needs its unit's entry, and then the unit's events: fetch each a stage early."""
    items, last, mask = join.timers.items, len(join.timers.items) - 1, len(join.entries) - 1
    prefetch(join.entries, items[min(item + 6, last)]["unit"] & mask)
    soon = join.entries[nonnegative(items[min(item + 3, last)]["unit"] & mask)]
    prefetch(join.events, soon["first"])
    prefetch(join.events, soon["open"])


@kernel
def settle(join: Join, until: float) -> None:
    """Take every event up to this time, and the oldest of the rest if there are too many."""
    totals, events, timers = join.totals[0], join.events, join.timers
    while timers.sizes[HEADS] and (timers.heads[0]["time"] <= until or totals["held"] > 4 * totals["most"]):
        time, item = timers.heads[0]["time"], nonnegative(timers.heads[0]["item"])
        unit = _find(join, timers.items[item]["unit"])
        _prefetch_run(join, item)
        pop(timers)
        while unit["first"] and events[unit["first"]]["time"] <= time:
            _take_first(join, unit)
        if not totals["lingers"] and unit["open"] and events[unit["open"]]["done"]:
            while unit["first"] and events[unit["first"]]["kind"] >= OUTCOME:  # stragglers still belong to it
                _take_first(join, unit)
            _close(join, np.int64(unit["open"]), np.int64(0))  # type: ignore[arg-type]
    expires = not totals["lingers"] and (totals["expiry"] > 0 or totals["longest_gap"] > 0)
    patience = totals["expiry"] or max(LEAST_PATIENCE, PATIENT_GAPS * totals["longest_gap"])
    while totals["open"] > totals["most"] or (
        expires and totals["open"] and events[totals["oldest"]]["time"] < until - patience
    ):
        _close(join, totals["oldest"], np.int64(0))  # type: ignore[arg-type]


@kernel
def add(join: Join, rows: np.ndarray, slots: np.ndarray, until: np.ndarray) -> None:
    """One at a time, settling after each, so that nothing depends on how a stream was cut into runs."""
    for row, slot in enumerate(slots):
        ahead = min(row + 8, len(rows) - 1)
        prefetch(join.entries, rows[ahead]["unit"] & (len(join.entries) - 1))
        prefetch(join.entries, rows[ahead]["named"] & (len(join.entries) - 1))
        prefetch(join.events, slots[ahead])
        soon = rows[min(row + 4, len(rows) - 1)]["unit"] & (len(join.entries) - 1)
        prefetch(join.events, join.entries[nonnegative(soon)]["last"])
        join.events[slot] = rows[row]
        if rows[row]["named"] and not _meet_by_name(join, slot):
            _release(join, slot)
        elif rows[row]["kind"] == OPEN:  # from a checkpoint
            _open(join, _entry(join, rows[row]["unit"]), slot)
        else:
            _hold(join, slot)
        settle(join, until[row])


@kernel
def end(join: Join) -> None:
    slot = join.totals[0]["oldest"]
    while slot:
        event = join.events[slot]
        if event["done"] or join.totals[0]["ends_at_last_row"]:
            _close(join, slot, np.int64(0))  # type: ignore[arg-type]
        slot = event["newer"]


@kernel
def enter_again(join: Join, entries: np.ndarray) -> None:
    for old in entries:
        if old["first"] or old["open"]:
            new = _entry(join, old["key"])
            new["first"], new["last"], new["finger"], new["open"] = (
                old["first"],
                old["last"],
                old["finger"],
                old["open"],
            )


@kernel
def list_slots(join: Join, slots: np.ndarray) -> None:
    """The open decisions from the oldest, and then each unit's held events in order, as far as there is room."""
    used, slot = 0, join.totals[0]["oldest"]
    while slot and used < len(slots):
        slots[used], slot, used = slot, join.events[slot]["newer"], used + 1
    for first in range(1, len(join.events) if used < len(slots) else 0):
        slot = first if join.events[first]["kind"] > OPEN and join.events[first]["before"] == 0 else 0
        while slot and used < len(slots):
            slots[used], slot, used = slot, join.events[slot]["after"], used + 1
