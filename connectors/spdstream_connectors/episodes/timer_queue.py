"""When each held event falls due: a priority queue that costs little for times that mostly arrive in order.

Items are appended as they come. Those whose times rise form a run, and a heap holds only the first of each run.
"""

from typing import NamedTuple

import numpy as np

from spdstream.data.arrays import grown
from spdstream.runtime.compiled import inlined, nonnegative

ITEM = np.dtype([("time", "f8"), ("unit", "i8")])  # the unit is 0 once it has been taken
HEAD = np.dtype([("time", "f8"), ("item", "i8")])
ITEMS, HEADS = range(2)


class TimerQueue(NamedTuple):
    sizes: np.ndarray  # how many items and heads there are
    items: np.ndarray
    heads: np.ndarray


def empty_timer_queue() -> TimerQueue:
    return TimerQueue(np.zeros(2, np.int64), np.zeros(1, ITEM), np.zeros(1, HEAD))


def with_room(timers: TimerQueue, more: int) -> TimerQueue:
    """If need be, without the items that were taken, and with the rest as one run."""
    if timers.sizes[ITEMS] + more < len(timers.items):
        return timers
    items = timers.items[: timers.sizes[ITEMS]]
    left = np.flatnonzero(items["unit"])
    items, room = items.take(left[np.argsort(items["time"][left], kind="stable")]), 3 * (len(left) + more)
    sizes, items, heads = np.array([len(items), min(len(items), 1)]), grown(items, room), np.zeros(room, HEAD)
    heads["time"][0] = items["time"][0]
    return TimerQueue(sizes, items, heads)


@inlined
def push(timers: TimerQueue, time: float, unit: int) -> None:
    item, heads = nonnegative(timers.sizes[ITEMS]), timers.heads
    timers.items[item]["time"], timers.items[item]["unit"], timers.sizes[ITEMS] = time, unit, item + 1
    if item and timers.items[item - 1]["unit"] and timers.items[item - 1]["time"] <= time:
        return  # the one before will hand on to it
    place, timers.sizes[HEADS] = nonnegative(timers.sizes[HEADS]), timers.sizes[HEADS] + 1
    while place and time < heads[nonnegative((place - 1) >> 1)]["time"]:
        heads[place], place = heads[nonnegative((place - 1) >> 1)], nonnegative((place - 1) >> 1)
    heads[place]["time"], heads[place]["item"] = time, item


@inlined
def pop(timers: TimerQueue) -> None:
    """Take the earliest item, which is that of `heads[0]`."""
    items, heads = timers.items, timers.heads
    item, time = nonnegative(heads[0]["item"]) + 1, heads[0]["time"]
    items[item - 1]["unit"] = 0
    if item < timers.sizes[ITEMS] and items[item]["time"] >= time:
        time = items[item]["time"]
    else:
        timers.sizes[HEADS] -= 1
        time, item = heads[timers.sizes[HEADS]]["time"], heads[timers.sizes[HEADS]]["item"]
    place, size = nonnegative(0), timers.sizes[HEADS]
    while 2 * place + 1 < size:
        child = nonnegative(2 * place + 1)
        child += heads[nonnegative(min(child + 1, size - 1))]["time"] < heads[child]["time"]
        if time <= heads[child]["time"]:
            break
        heads[place], place = heads[child], child
    heads[place]["time"], heads[place]["item"] = time, item
