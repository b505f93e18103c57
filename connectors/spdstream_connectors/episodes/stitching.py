"""Joins the rows of an episode into transitions: each row's next state is the state of the row after it."""

import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np

from spdstream.data.batch import Batch, join_batches
from spdstream.data.cells import Cell
from spdstream.data.columns import Coded, Problems, as_column, coded, joined
from spdstream.data.frame import frame_of_records
from spdstream.data.labels import Label, label_key

Record = dict[str, Cell]
Key = tuple[Label, int | None]

LEAST_PATIENCE, PATIENT_GAPS = 100 * 24 * 3600.0, 5.0


class _Row(msgspec.Struct, array_like=True, gc=False):
    """Stored as a tuple would be, but several times as quick to make."""


class Steps(NamedTuple):
    """Rows of episodes in columns. `batch` has no next states yet. A `number` is None without --step."""

    origin: np.ndarray
    episode: Coded
    number: Coded
    batch: Batch
    acts: np.ndarray
    truncated: np.ndarray

    def only(self, rows: np.ndarray) -> "Steps":
        return Steps._make(column[rows] for column in self)


def stacked(parts: list[Steps]) -> Steps:
    origin, episode, number, batch, acts, truncated = zip(*parts, strict=True)
    flags = np.concatenate(acts), np.concatenate(truncated)
    return Steps(np.concatenate(origin), joined(episode), joined(number), join_batches(batch), *flags)


class _Decision(_Row):
    since: float
    state: Label | None
    action: Label
    reward: float
    fields: Record | None = None
    time: float | None = None
    unit: int = 0


class _Arrival(_Row):
    since: float
    state: Label | None
    ends: bool
    fields: Record | None = None
    time: float | None = None


class _Link(_Row):
    """A decision, its step number, what came next, and the row that finished the transition."""

    decision: _Decision
    number: int | None
    arrival: _Arrival
    origin: int


def patience(expiry: float | None, longest_gap: float) -> float:
    """How long a row waits for its next: as set, or else five times the longest gap seen and at least 100 days."""
    return expiry or max(LEAST_PATIENCE, PATIENT_GAPS * longest_gap)


def _ending(row: _Decision, number: int | None, origin: int, ends: bool = True) -> _Link:
    """With the row's own state as the next."""
    return _Link(row, number, _Arrival(row.since, row.state, ends, row.fields), origin)


class Stitcher:
    """With step numbers rows may come in any order, so either half of a transition may have to wait.

    Waiting is timed by a clock that stops while the process is down: an outage expires nothing.
    """

    def __init__(self, most: int, expiry: float | None, ends_at_last_row: bool = False) -> None:
        self._most, self._expiry, self._ends_at_last_row = most, expiry, ends_at_last_row
        self._longest_gap = 0.0
        self._decisions: OrderedDict[Key, _Decision] = OrderedDict()
        self._arrivals: OrderedDict[Key, _Arrival] = OrderedDict()
        self._epoch = time.monotonic()
        self.evicted = 0

    @property
    def open(self) -> int:
        return len(self._decisions)

    @property
    def waiting(self) -> Batch:
        """The decisions whose next rows have not come, each with its own state as the next."""
        rows = ((msgspec.structs.replace(row, fields=None), key[1]) for key, row in self._decisions.items())
        return _as_batch([_ending(row, number, 0, ends=False) for row, number in rows])[0]

    @property
    def gaps(self) -> int:
        """How many rows wait beyond one for each episode."""
        return len(self._decisions) - len({episode for episode, _ in self._decisions})

    def end(self) -> tuple[Batch, np.ndarray]:
        """With `ends_at_last_row`, each episode's last decision as an ending."""
        last: dict[Label, int] = {}
        for episode, number in (*self._decisions, *self._arrivals) if self._ends_at_last_row else ():
            last[episode] = max(last.get(episode, number or 0), number or 0)
        keys = [key for key in self._decisions if last.get(key[0]) == (key[1] or 0)]
        return _as_batch([_ending(self._decisions.pop(key), key[1], place) for place, key in enumerate(keys)])

    def stitch(self, steps: Steps, problems: Problems) -> tuple[Batch, np.ndarray, int]:
        """The finished transitions, the origin of the row that finished each, and how many rows were dropped.

        Most rows meet their next in the same run, and are joined in columns. Only the rest are taken one by one.
        """
        batch, good = steps.batch, ~np.isin(steps.origin, list(problems))
        keys = [label and label_key(label) for label in steps.episode.values]
        steps = steps._replace(episode=Coded(keys, steps.episode.codes))
        earlier, later = _neighbours(steps, good)
        left, arrived = np.zeros((2, len(good)), bool)
        left[earlier] = arrived[later] = True
        near = replace(
            batch[earlier],
            next_state=batch.state[later],
            next_fields=None if batch.fields is None else batch.fields[later],
            done=(batch.done & ~steps.acts)[later],
            elapsed=None if batch.time is None else _elapsed(batch.time[earlier], batch.time[later]),
        )
        places = np.flatnonzero(~(left & arrived))
        rest = steps._replace(acts=steps.acts & ~left).only(places)
        far, finishers, dropped = self._one_by_one(rest, places, good[places], arrived[places])
        order = np.argsort(finishers := np.concatenate([later, finishers]), kind="stable")
        return join_batches([near, far])[order], steps.origin[finishers[order]], dropped

    def _one_by_one(
        self, steps: Steps, places: np.ndarray, good: np.ndarray, arrived: np.ndarray
    ) -> tuple[Batch, np.ndarray, int]:
        """The transition into an `arrived` row has been made already."""
        decisions, arrivals, now = self._decisions, self._arrivals, time.monotonic() - self._epoch
        links: list[_Link] = []
        dropped = self._expire(now, links, 0) if len(places) else 0
        longest_gap = self._longest_gap
        keys = zip(steps.episode.tolist(), steps.number.tolist(), strict=True)
        arriving, deciding = _halves(steps, now, good & ~arrived, good & steps.acts)
        flags = (column.tolist() for column in (places, good, steps.batch.done, steps.truncated))
        rows = zip(keys, arriving, deciding, *flags, strict=True)
        for key, arrival, decision, place, is_good, done, truncated in rows:
            episode, number = key
            if episode is None:
                continue
            if not is_good:  # without numbers, only this keeps the gap from being bridged
                dropped += number is None and decisions.pop(key, None) is not None
                continue

            if arrival:
                before = key if number is None else (episode, number - 1)
                if earlier := decisions.pop(before, None):
                    links.append(_Link(earlier, before[1], arrival, place))
                    if now - earlier.since > longest_gap:
                        self._longest_gap = longest_gap = now - earlier.since
                elif number is not None:
                    arrivals[key] = arrival

            if decision and decision.action is not None:
                if done:
                    links.append(_ending(decision, number, place))
                elif truncated:
                    dropped += 1
                elif number is not None and (later := arrivals.pop((episode, number + 1), None)):
                    links.append(_Link(decision, number, later, place))
                else:
                    dropped += decisions.pop(key, None) is not None
                    decisions[key] = decision
            if len(decisions) > self._most or len(arrivals) > self._most:
                dropped += self._expire(now, links, place)

        return *_as_batch(links), dropped

    def dump(self) -> bytes:
        waiting = [[(*key, row) for key, row in table.items()] for table in (self._decisions, self._arrivals)]
        return msgspec.json.encode([time.monotonic() - self._epoch, *waiting])

    def restore(self, stored: bytes) -> None:
        shape = tuple[float, list[tuple[Label, int | None, _Decision]], list[tuple[Label, int | None, _Arrival]]]
        clock, decisions, arrivals = msgspec.json.decode(stored, type=shape)
        self._epoch = time.monotonic() - clock
        self._decisions = OrderedDict(((episode, number), row) for episode, number, row in decisions)
        self._arrivals = OrderedDict(((episode, number), row) for episode, number, row in arrivals)

    def _expire(self, now: float, links: list[_Link], origin: int) -> int:
        """Drop the oldest of what is too old or too much, or end it into `links`. Returns how many were lost."""
        lost, oldest = 0, now - patience(self._expiry, self._longest_gap)
        tables: list[OrderedDict[Key, Any]] = [self._decisions, self._arrivals]
        for table in tables:
            while table and ((crowded := len(table) > self._most) or next(iter(table.values())).since < oldest):
                (_, number), row = table.popitem(last=False)
                if isinstance(row, _Decision):
                    if self._ends_at_last_row and not crowded:
                        links.append(_ending(row, number, origin))
                    else:
                        lost += 1
        self.evicted += lost
        return lost


def _halves(steps: Steps, now: float, arrives: np.ndarray, decides: np.ndarray) -> tuple[list[Any], list[Any]]:
    """Each row as the end of one transition, and as the start of another, or None."""

    def extras(batch: Batch) -> list[Iterable[Any]]:
        fields = repeat(None) if batch.fields is None else batch.fields.records()
        return [fields, repeat(None) if batch.time is None else batch.time.tolist()]

    def placed(rows: Iterator[_Row], where: np.ndarray) -> list[Any]:
        return [next(rows) if present else None for present in where.tolist()]

    ends, starts = steps.batch[arrives], steps.batch[decides]
    ended = (ends.done & ~steps.acts[arrives]).tolist()
    arrivals = map(_Arrival, repeat(now), ends.state.tolist(), ended, *extras(ends))
    taken = starts.state.tolist(), starts.action.tolist(), starts.reward.tolist()
    units = repeat(0) if starts.unit is None else starts.unit.tolist()
    return placed(arrivals, arrives), placed(map(_Decision, repeat(now), *taken, *extras(starts), units), decides)


def _neighbours(steps: Steps, good: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of each decision and of its episode's next row, where that follows it in this run."""
    episodes = steps.episode
    codes = coded(as_column(episodes.values)).codes[episodes.codes]
    order = np.argsort(codes.astype(np.min_scalar_type(len(episodes.values))), kind="stable")
    earlier, later = order[:-1], order[1:]
    goes_on = good & steps.acts & ~steps.batch.done & ~steps.truncated
    linked = (codes[earlier] == codes[later]) & goes_on[earlier] & good[later]
    if any(number is not None for number in steps.number.values):
        numbers = step_numbers(steps.number)
        linked &= numbers[later] == numbers[earlier] + 1
    return earlier[linked], later[linked]


def step_numbers(numbers: Coded) -> np.ndarray:
    """As floats, with NaN where there is none, or where a float could not hold it."""
    exact = [np.nan if number is None or abs(number) >= 2**52 else number for number in numbers.values]
    return np.array(exact, float)[numbers.codes]


def _elapsed(times: np.ndarray, next_times: np.ndarray) -> np.ndarray:
    """Unknown where the times contradict the order of the steps."""
    return np.where(next_times >= times, next_times - times, np.nan)


def _as_batch(links: list[_Link]) -> tuple[Batch, np.ndarray]:
    """The transitions, and the origin of the row that finished each."""
    decisions, arrivals = [link.decision for link in links], [link.arrival for link in links]
    fields: list[Any] = [row.fields for row in decisions]
    next_fields: list[Any] = [row.fields for row in arrivals]
    raw = bool(links) and None not in fields + next_fields
    times, next_times = (np.array([row.time for row in rows], float) for rows in (decisions, arrivals))
    timed, numbers = bool(links) and not np.isnan(times).any(), np.array([link.number for link in links], float)
    batch = Batch(
        coded(as_column([row.state for row in decisions])),
        coded(as_column([row.action for row in decisions])),
        coded(as_column([row.state for row in arrivals])),
        np.array([row.reward for row in decisions], float),
        np.array([row.ends for row in arrivals], bool),
        fields=frame_of_records(fields) if raw else None,
        next_fields=frame_of_records(next_fields) if raw else None,
        time=times if timed else None,
        unit=np.array([row.unit for row in decisions], np.int64),
        elapsed=_elapsed(times, next_times) if timed else None,
        step=None if np.isnan(numbers).all() else numbers,
    )
    return batch, np.array([link.origin for link in links], np.int64)
