"""Teaches the learner from the ledger: each decision as it ripens, and everything anew once enough has changed."""

import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from spdstream.data.batch import Batch
from spdstream.ledger import joining
from spdstream.ledger.engine import Engine, Keys
from spdstream.ledger.joining import Rules, Tallies, Tally
from spdstream.ledger.overview import Overview
from spdstream.ledger.reader import Reader
from spdstream.runtime.background import Job
from spdstream.service.commands import Commands
from spdstream.service.training import Learned, Training

log = logging.getLogger(__name__)

_MOST_AT_ONCE = 200_000  # decisions; more are learned in the background
_ENOUGH_CHANGED = 0.01
_TOO_YOUNG = 0.05  # of the decisions learned, once the ripe age has grown past them
_SAME_GAPS = 1.25
# Relearning rests for this many times as long as it took.
_REST, _REST_FOR_LITTLE = 2, 10


class Lesson(NamedTuple):
    """What the ledger now calls for: the decisions up to `until`, under these rules.

    `drawn` is the look-ahead that the data suggests, or None if a flag sets the discount.
    """

    overview: Overview
    rules: Rules
    until: float
    drawn: float | None


class Replay:
    """It runs on the keeper's thread. `wake_at` is when it wants another turn, even if no record comes."""

    def __init__(
        self, engine: Engine, training: Training, commands: Commands, recall: Callable[[pa.RecordBatch], Batch]
    ) -> None:
        self._engine, self._training, self._commands, self._recall = engine, training, commands, recall
        self.job: Job[None] | None = None
        self.wake_at = math.inf
        self._relearned_at = -math.inf

    def turn(self, reader: Reader, lesson: Lesson, changed: float) -> None:
        """`changed` is how far what was learned now differs from the ledger."""
        if self.job is not None:
            if not self.job.finished():
                return None
            job, self.job, self._relearned_at, changed = self.job, None, time.monotonic(), 0.0
            job.result()
        learned, self.wake_at = self._training.learned, math.inf
        after = -math.inf if learned.until is None else learned.until
        count = "SELECT count(*) FROM records WHERE decides AND time > $after AND time <= $until"
        due, too_young = (
            reader.rows(count, after=a, until=b)[0][0] for a, b in ((after, lesson.until), (lesson.until, after))
        )
        size = sum(tally.decisions for tally in learned.tallies.values())
        other_gaps = not _alike(learned.look_ahead, lesson.drawn)

        if (
            learned.revision != self._engine.folder.notes.revision
            or due > _MOST_AT_ONCE
            or (other_gaps and due and not size)
        ):
            return self._relearn(lesson, lesson.until)
        matters = changed > _ENOUGH_CHANGED or too_young > _TOO_YOUNG * size or other_gaps
        if size and (matters or changed > 1e-9):
            self.wake_at = self._relearned_at + self._training.relearning_took * (
                _REST if matters else _REST_FOR_LITTLE
            )
            if time.monotonic() >= self.wake_at and self._training.refitting_since is None:
                # Later decisions follow one by one, so that trials see them as fresh.
                return self._relearn(lesson, min(after, lesson.until))
            self.wake_at = max(self.wake_at, time.monotonic() + 1)
        return self._teach_ripe(reader, lesson, after) if due else None

    def stop(self) -> None:
        if self.job is not None:
            self.job.call_off()
            self.job.finished(10)

    def _teach_ripe(self, reader: Reader, lesson: Lesson, after: float) -> None:
        learned, batches = self._training.learned, []
        rules, tallies = (
            lesson.rules._replace(look_ahead=learned.look_ahead or lesson.rules.look_ahead),
            learned.tallies,
        )
        for rows in joining.transitions(reader, rules, after, lesson.until, Keys()):
            batches.append(self._recall(rows))
            tallies = joining.added(tallies, joining.tallies_of(rows))
        self._commands.call(
            lambda: self._training.learn_ripe(batches, replace(learned, until=lesson.until, tallies=tallies))
        )

    def _relearn(self, lesson: Lesson, until: float) -> None:
        self.wake_at = math.inf
        self.job = Job(lambda progress: self._gather(lesson, until, progress))

    def _gather(self, lesson: Lesson, until: float, progress: Callable[[float], None]) -> None:
        training, learned = self._training, None
        evidence, holders, arrive, _ = self._commands.call(lambda: training.begin_relearning(lesson.drawn))
        try:
            revision = self._engine.folder.notes.revision
            rules, overview = lesson.rules._replace(look_ahead=lesson.drawn or lesson.rules.look_ahead), lesson.overview
            keys, tallies, done = overview.sample(evidence.wanted_rows), Tallies(), 0
            with self._engine.studying() as reader:
                for rows in joining.transitions(reader, rules, -math.inf, until, keys):
                    evidence.add(batch := self._recall(rows), keys.share)
                    holders.add(batch)
                    tallies = joining.added(tallies, joining.tallies_of(rows))
                    while arrive:
                        evidence.add(arrive.popleft())
                    progress(min((done := done + len(rows)) / (keys.share * max(overview.decisions, 1)), 0.99))
                if keys.share < 1:
                    tallies = joining.totals(reader, rules, until, overview.buckets, math.inf).learnable
            learned = Learned(revision, until if math.isfinite(until) else None, tallies, lesson.drawn)
        finally:
            self._commands.call(lambda: training.end_relearning(learned))


def changed_share(learned: Tallies, stored: Tallies) -> float:
    """How far late money, corrections and returns have moved the actions' totals, as a share of them."""
    names = sorted(learned | stored)
    then, now = (np.array([side.get(name, Tally()) for name in names]).reshape(-1, 5) for side in (learned, stored))
    moved, total = (Tally(*sums.sum(axis=0)) for sums in (np.abs(now - then), np.minimum(now, then)))
    return float(
        (moved.decisions + moved.returns) / max(total.decisions, 1)
        + max(moved.reward, moved.size) / (total.size or 1e-300)
    )


def _alike(one: float | None, other: float | None) -> bool:
    return one == other or (one is not None and other is not None and 1 / _SAME_GAPS < one / other < _SAME_GAPS)
