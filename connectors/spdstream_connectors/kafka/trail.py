"""Fingerprints of a few records that were read, by which the same place is found in a mirrored log.

A mirror keeps each partition's values, timestamps and order, but not its offsets, and it may lag.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spdstream.service.protocols import Position
from spdstream_connectors.kafka.batches import Fetched, checksum

_GIVE_UP_AFTER = 100_000  # records in a row that are all later than every mark


class Mark(NamedTuple):
    """A record. `rank` counts those straight before it with the same `time`, which tells equal records apart.

    `since` records were read after it, and `latest` is the highest of their timestamps.
    """

    time: int
    checksum: int
    rank: int
    since: int = 0
    latest: int = -1


class Found(NamedTuple):
    mark: Mark
    offset: int


def marks_of(position: Position) -> list[Mark]:
    """The newest first."""
    return [Mark(*row) for row in position.trail]


def after_reading(position: Position, cut: Fetched) -> Position:
    """With the cut's records, of which there are some, on its trail. The marks thin out fourfold with distance."""
    older, size = marks_of(position), len(cut.offsets)
    ranks = _ranks(cut.times, older[0] if older else None)
    distances = [0, *(4**power for power in range(size.bit_length()) if 4**power < size), size - 1]
    marks = [
        _mark(cut, ranks, size - 1 - since)._replace(since=since, latest=int(cut.times[size - since :].max(initial=-1)))
        for since in dict.fromkeys(distances)
    ]
    latest = int(cut.times.max())
    marks += [mark._replace(since=mark.since + size, latest=max(mark.latest, latest)) for mark in older]
    oldest_by_distance = {(mark.since.bit_length() + 1) // 2: mark for mark in marks}
    trail = tuple(map(tuple, oldest_by_distance.values()))
    return position._replace(marked=int(cut.offsets[-1]), mark=marks[0].checksum, trail=trail)


def already_read(position: Position, cut: Fetched) -> int:
    """How many of the cut's first records the original had too. A later timestamp than any there ends them."""
    latest = next((mark.latest for mark in marks_of(position) if mark.since >= position.known), -1)
    times = cut.times[: position.known]
    return int(np.argmax(times > latest)) if (times > latest).any() else len(times)


def newest_found(
    marks: list[Mark], offset_at: Callable[[int], int | None], read: Callable[[int, int | None], Iterator[Fetched]]
) -> Found | None:
    """`offset_at` gives the first offset with a timestamp or a later one. `read` goes from an offset up to another."""
    searched_from = None
    alike: dict[Mark, set[int]] = defaultdict(set)
    for mark in marks:
        start = offset_at(mark.time) if mark.time >= 0 else None
        if start is not None and (searched_from is None or start < searched_from):
            if found := _search(marks, read(start, searched_from), alike):
                return found
            searched_from = start
    # Every rank is off if the copy begins amid the marks' one timestamp. A record without a twin needs none.
    return next((Found(mark, *alike[mark]) for mark in marks if len(alike[mark]) == 1), None)


def _search(marks: list[Mark], cuts: Iterator[Fetched], alike: dict[Mark, set[int]]) -> Found | None:
    """`alike` gets the first two offsets that fit each mark, whatever their rank."""
    times = [mark.time for mark in marks]
    exact: dict[Mark, int] = {}
    before, later_in_a_row = None, 0
    for cut in cuts:
        ranks = _ranks(cut.times, before)
        for place in np.flatnonzero(np.isin(cut.times, times)).tolist():
            seen, offset = _mark(cut, ranks, place), int(cut.offsets[place])
            for mark in (mark for mark in marks if mark[:2] == seen[:2]):
                alike[mark] |= {offset} if len(alike[mark]) < 2 else set()
                if mark.rank == seen.rank:
                    exact.setdefault(mark, offset)
        before = _mark(cut, ranks, len(ranks) - 1)
        later_in_a_row = later_in_a_row + len(ranks) if cut.times.min() > max(times) else 0
        if marks[0] in exact or later_in_a_row >= _GIVE_UP_AFTER:
            break
    return next((Found(mark, exact[mark]) for mark in marks if mark in exact), None)


def _mark(cut: Fetched, ranks: np.ndarray, place: int) -> Mark:
    time = int(cut.times[place])
    return Mark(time, checksum(time, cut.original(place).value), int(ranks[place]))


def _ranks(times: np.ndarray, before: Mark | None) -> np.ndarray:
    """`before` is the record straight before these."""
    places = np.arange(len(times))
    run_starts = np.where(np.diff(times, prepend=times[0]) != 0, places, np.iinfo(np.int64).min)
    run_starts[0] = -1 - before.rank if before and before.time == times[0] else 0
    return places - np.maximum.accumulate(run_starts)
