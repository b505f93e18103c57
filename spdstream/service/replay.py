"""Replays the ledger to the learner: each decision as it ripens, and everything anew once enough has changed."""

import math
from collections.abc import Callable, Generator
from enum import Enum, auto

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from spdstream.data.batch import Batch
from spdstream.ledger import steps
from spdstream.ledger.history import History
from spdstream.ledger.reader import Reader
from spdstream.ledger.schema import DAY
from spdstream.ledger.steps import ActionTotals, Tallies
from spdstream.runtime.clock import Clock
from spdstream.service.analysis import Findings, Review
from spdstream.service.reports import Gathered, RelearningDue, Ripened, Standing
from spdstream.service.training import Learned, Relearning

_MOST_AT_ONCE = 200_000  # decisions; more are learned anew, from a sample if the learner keeps one
_ENOUGH_CHANGED = 0.01
_TOO_YOUNG = 0.05  # of the decisions learned, once the ripe age has grown past them
_SAME_GAPS = 1.25
_REST = 2  # times as long as the last relearning took
_CHEAP = 5000  # decisions; a slight change to so many waits a second, and to ten times as many a hundred
_REST_A_DECISION = 0.01  # seconds between relearnings for slight changes, as each writes the sample anew
_STEPS_IN_A_RUN = 128
_GATHERING_TURN = 1.0  # seconds


class ReplayStage(Enum):
    IDLE = auto()
    ASKED = auto()
    GATHERING = auto()


class Replay:
    """`decode` reads steps, and counts those that it cannot. At `wake_at` it wants a turn even if nothing comes."""

    def __init__(self, history: History, decode: Callable[[pa.RecordBatch], tuple[Batch, int]], clock: Clock) -> None:
        self.stage = ReplayStage.IDLE
        self.progress = 0.0
        self.wake_at = math.inf
        self._history = history
        self.decode = decode
        self._clock = clock
        self._asked = Findings()
        self._gathering: Generator[Learned | None, None, None] | None = None
        self._compared: Review | None = None
        self._changed = 0.0
        self._changed_at: float | None = None
        self._relearned_at = -math.inf

    def turn(self, reader: Reader, findings: Findings, standing: Standing) -> Ripened | RelearningDue | None:
        """The learner must have acted on every report."""
        learned, now = standing.learned, self._clock.elapsed()
        if findings.review is not self._compared:
            self._compared = findings.review
            self._changed = changed_share(learned.tallies, findings.review.tallies)
        if findings.review.ripeness is None:
            findings = findings._replace(drawn=learned.look_ahead)
        self.wake_at = math.inf
        after = -math.inf if learned.until is None else learned.until
        due = steps.count(reader, after, findings.until)
        size = sum(tally.decisions for tally in learned.tallies.values())
        other_gaps = not _alike(learned.look_ahead, findings.drawn)
        if (
            learned.revision != self._history.folder.manifest.revision
            or due > _MOST_AT_ONCE
            or (other_gaps and due and not size)
        ):
            return self._ask(findings)

        too_young = steps.count(reader, findings.until, after)
        matters = self._changed > _ENOUGH_CHANGED or too_young > _TOO_YOUNG * size or other_gaps
        if (size or self._changed) and (matters or self._changed > 1e-9):
            self._changed_at = now if self._changed_at is None else self._changed_at
            self.wake_at = self._relearned_at + standing.relearning_took * _REST
            if not matters:
                rest = max(5 * _REST * standing.relearning_took, (size - _CHEAP) * _REST_A_DECISION)
                self.wake_at = max(
                    self._changed_at + min((size / _CHEAP) ** 2, DAY), self._relearned_at + min(rest, DAY)
                )
            if now >= self.wake_at and not standing.is_refitting:
                # Later decisions follow one by one, so that trials see them as fresh.
                return self._ask(findings._replace(until=min(after, findings.until)))
            self.wake_at = max(self.wake_at, now + 0.2)
        return self._ripened(reader, findings, learned, after) if due else None

    def gather(self, relearning: Relearning | None) -> Gathered | None:
        """Goes on for about a second, so that records are filed and guards act meanwhile."""
        if relearning is None:
            return None
        self.stage = ReplayStage.GATHERING
        self._gathering = self._gathering or self._gathered(relearning)
        deadline = self._clock.elapsed() + _GATHERING_TURN
        while (learned := next(self._gathering)) is None:
            if self._clock.elapsed() > deadline:
                return None
        self._relearned_at = self._clock.elapsed()
        return self.end(learned)

    def end(self, learned: Learned | None = None) -> Gathered:
        """Without `learned`, the relearning is given up."""
        if self._gathering is not None:
            self._gathering.close()
        self.stage, self._gathering, self.progress = ReplayStage.IDLE, None, 0.0
        if learned is not None:
            self._changed, self._changed_at = 0.0, None
        return Gathered(learned)

    def note(self, review: Review) -> None:
        """One that is made during a relearning is of what the learner is about to forget."""
        self._compared = review

    def _ask(self, findings: Findings) -> RelearningDue:
        self.stage, self._asked, self.wake_at = ReplayStage.ASKED, findings, math.inf
        return RelearningDue(findings.drawn)

    def _ripened(self, reader: Reader, findings: Findings, learned: Learned, after: float) -> Ripened:
        reckoning = findings.reckoning._replace(look_ahead=learned.look_ahead or findings.reckoning.look_ahead)
        batches, tallies, unreadable = [], learned.tallies, learned.unreadable
        for rows in steps.transitions(reader, reckoning, after, findings.until):
            batch, unread = self.decode(rows)
            batches.append(batch)
            tallies = steps.added(tallies, steps.tallies_of(rows))
            unreadable += unread
        return Ripened(batches, replace(learned, until=findings.until, tallies=tallies, unreadable=unreadable))

    def _gathered(self, relearning: Relearning) -> Generator[Learned | None, None, None]:
        """None after each piece, and at last what the learner will then hold."""
        findings, evidence = self._asked, relearning.evidence
        reckoning = findings.reckoning._replace(look_ahead=findings.drawn or findings.reckoning.look_ahead)
        decisions, found = max(findings.overview.decisions, 1), findings.review.ripeness
        share = min(evidence.wanted_rows / decisions, 1.0)
        run = _STEPS_IN_A_RUN * found.typical_gap if found and found.typical_gap else 1e-3
        revision, tallies, unreadable = self._history.folder.manifest.revision, Tallies(), 0
        with self._history.reading() as reader:
            for rows in steps.transitions(reader, reckoning, -math.inf, findings.until, share, run):
                batch, unread = self.decode(rows)
                evidence.add(batch, share)
                relearning.holders.add(batch)
                tallies = steps.added(tallies, steps.tallies_of(rows))
                unreadable += unread
                while relearning.arrive:
                    evidence.add(relearning.arrive.popleft())
                self.progress = min(self.progress + len(rows) / (share * decisions), 0.99)
                yield None
            if share < 1:
                tallies = steps.tallies(reader, reckoning, findings.until)
        until = findings.until if math.isfinite(findings.until) else None
        yield Learned(revision, until, tallies, findings.drawn, unreadable=round(unreadable / share))


def changed_share(learned: Tallies, stored: Tallies) -> float:
    """How far late money, corrections and returns have moved the actions' totals, as a share of them."""
    names = sorted(learned | stored)
    then, now = (
        np.array([side.get(name, ActionTotals()) for name in names]).reshape(-1, 5) for side in (learned, stored)
    )
    moved, total = (ActionTotals(*sums.sum(axis=0)) for sums in (np.abs(now - then), np.minimum(now, then)))
    return float(
        (moved.decisions + moved.returns) / max(total.decisions, 1)
        + max(moved.reward, moved.size) / (total.size or 1e-300)
    )


def _alike(one: float | None, other: float | None) -> bool:
    return one == other or (one is not None and other is not None and 1 / _SAME_GAPS < one / other < _SAME_GAPS)
