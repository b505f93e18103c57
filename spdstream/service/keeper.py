"""The thread that keeps the ledger: it seals what comes in, has it studied, erases, merges, and drops old days."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msgspec.structs import asdict, replace

from spdstream.ledger import sealing
from spdstream.ledger.engine import Engine
from spdstream.ledger.explaining import iso_time
from spdstream.ledger.policies import PolicyArchive
from spdstream.runtime.background import Stopped
from spdstream.runtime.spark import SparkFailed
from spdstream.service.commands import Commands
from spdstream.service.experimenting import Experimenting
from spdstream.service.protocols import Mapper
from spdstream.service.studying import Student, Timing
from spdstream.service.teaching import Teacher
from spdstream.service.training import Training

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.02
_RETRY_SECONDS = 2.0
# In a flood, sealing pauses for a study, so that the guards are not kept waiting. It keeps most of the time.
_LONGEST_SEALING, _SEALING_PER_STUDY = 60.0, 5
_LAST_SEALING = 5.0
_PRUNE_EVERY = 3600.0


@dataclass(frozen=True)
class Retention:
    """A day that is too old still stays for `grace` seconds after it was written."""

    seconds: float
    most_bytes: float
    grace: float


class Keeper:
    """`scrub` runs on the learner's thread.

    It clears the rest of the state folder of erased units, or returns False if it cannot yet.
    """

    def __init__(
        self,
        engine: Engine,
        archive: PolicyArchive,
        retention: Retention,
        timing: Timing,
        mapper: Mapper,
        training: Training,
        experimenting: Experimenting,
    ) -> None:
        self.engine, self.archive, self.commands = engine, archive, Commands()
        self._folder, self._retention, self._training, self._experimenting = (
            engine.folder,
            retention,
            training,
            experimenting,
        )
        self._teacher = Teacher(engine, training, self.commands, mapper.recall)
        self.student = Student(engine, timing, self._teacher, training, experimenting, self.commands)
        self._unread: set[str] | None = None
        self._held_by: set[str] | None = None  # what was unread at the last study
        self.scrub: Callable[[], bool] = lambda: True
        self.work: dict[str, float] = {}
        self.failure: str | None = None
        self._changes = 0
        self._studied: tuple[Any, ...] | None = None
        self._studied_at: float | None = None
        self._study_took = 0.0
        self._removed: tuple[int, ...] = ()
        self._pruned_at = time.monotonic()
        self._thread = threading.Thread(target=self._run, name="spdstream-ledger", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self.commands.closed.set()
        self.engine.stop()
        self._teacher.stop()
        if self._thread.is_alive():
            self._thread.join(30)

    def hear_of(self, unread: set[str] | None, all_filed: bool) -> None:
        """Which sources have more, as `Student.study` takes it. One has more until what was read of it is filed."""
        if all_filed:
            self._unread = unread
        elif self._unread is not None:
            self._unread = None if unread is None else self._unread | unread

    def seal_the_rest(self) -> None:
        """Once it has stopped, so that whoever reads the files finds everything. Any rest waits for a start."""
        deadline = time.monotonic() + _LAST_SEALING
        try:
            while self._folder.incoming and time.monotonic() < deadline and not self._thread.is_alive():
                sealing.seal(self.engine, hurried=True)
        except Exception as error:
            log.warning("the latest records stay in %s: %s", self._folder.path / "incoming", error)

    @property
    def is_current(self) -> bool:
        """Whether all that was filed has been sealed, studied and learned from."""
        idle = not (self._folder.incoming or self._folder.notes.erasing or self._teacher.job)
        return idle and (self._studied == self._situation or not self._has_work)

    @property
    def trouble(self) -> dict[str, str | None]:
        failure = self.failure and f"the ledger fails, so nothing is learned and no guard can act: {self.failure}"
        return self.student.findings.trouble | {"ledger": failure}

    def status(self) -> dict[str, Any]:
        found, notes, job = self.student.findings, self._folder.notes, self._teacher.job
        held = found.overview
        return {
            "decisions": held.decisions,
            "outcomes": held.outcomes,
            "reward": held.reward,
            "since": None if held.since is None else iso_time(held.since),
            "clock": None if found.clock.now is None else iso_time(found.clock.now),
            "bytes": self._folder.size,
            "current": self.is_current,
            "studied_at": self._studied_at,
            "unplaced_share": found.totals.money.unplaced / (found.totals.money.size or 1),
            "voids": [
                asdict(void) | {"since": iso_time(void.since), "until": iso_time(void.until)} for void in notes.voids
            ],
            "erased": len(notes.erased) - len(notes.erasing),
            "erasing": len(notes.erasing),
            "relearned": self._training.relearned,
            "work": self.work | ({"relearning": job.progress} if job and not job.finished() else {}),
        }

    def skipped(self) -> dict[str, int]:
        totals = self.student.findings.totals
        return {
            "repeated": self._folder.notes.repeated,
            "unmatched": totals.money.unplaced_outcomes,
            "conflict": totals.conflicts,
        }

    @property
    def _has_work(self) -> bool:
        outdated = self._training.learned.revision != self._folder.notes.revision
        return bool(self._folder.parts or outdated or self._changes or self._folder.before.exists())

    @property
    def _situation(self) -> tuple[Any, ...]:
        """All that a study depends on."""
        rollout, job, unread = self._experimenting.steering.rollout, self._teacher.job, self._unread
        is_released = unread is not None and (self._held_by is None or not self._held_by <= unread)
        is_taught = job is not None and job.finished() and unread is not None
        return (self._changes, self._folder.notes.revision, rollout.phase, is_released or is_taught)

    def _run(self) -> None:
        while True:
            try:
                pause = 0.0 if self._turn() else _IDLE_SECONDS
                self.failure = None
            except Stopped:
                return
            except Exception as error:  # the thread must live, and say that it fails
                self.failure, self._studied, pause = str(error) or type(error).__name__, None, _RETRY_SECONDS
                log.debug("the ledger's thread failed", exc_info=True)
            if self.commands.closed.wait(pause):
                return

    def _turn(self) -> bool:
        """Returns whether there was anything to do."""
        # This is noted first, as all that was filed before a source counted as read must be sealed before the study.
        unread = self._unread
        if self._folder.parts and self.student.findings.overview.since is None:
            self.student.count()
        deadline = time.monotonic() + max(_LONGEST_SEALING, _SEALING_PER_STUDY * self._study_took)
        try:
            while self._folder.incoming and time.monotonic() < deadline:
                self._changes += 1
                sealing.seal(self.engine)
        except OSError:  # the oldest days may be what fills the disk
            self._drop_old_days()
            raise
        self._remove_erased()
        situation = self._situation
        wanted = situation != self._studied or time.monotonic() >= min(self._teacher.wake_at, self.student.wake_at)
        if studies := wanted and self._has_work:
            self._held_by = None if unread is None or (latest := self._unread) is None else unread | latest
            self._studied, began = None, time.monotonic()
            try:
                self.student.study(self._held_by)
            except SparkFailed:  # the files must not pile up meanwhile
                self._tidy()
                raise
            self._study_took = time.monotonic() - began
            self._studied, self._studied_at = (*situation[:-1], False), time.time()
            self.commands.call(lambda: None)  # the learner's thread then renews the status
        self._finish_erasing()
        return self._tidy() or studies

    def _remove_erased(self) -> None:
        keys = self._folder.notes.erasing
        if keys == self._removed or not keys:
            return
        if sealing.remove_units(self.engine, keys, lambda share: self._report("erasing", 0.9 * share)):
            self._folder.amend(lambda notes: replace(notes, revision=notes.revision + 1))
            self._removed = keys

    def _finish_erasing(self) -> None:
        if not (keys := self._removed) or self._training.learned.revision != self._folder.notes.revision:
            return
        self._report("erasing", 0.9)
        if self.commands.call(self.scrub):
            for _ in range(len(self._folder.incoming)):
                if self._folder.incoming:
                    self._changes += 1
                    sealing.seal(self.engine)
            self._folder.amend(
                lambda notes: replace(notes, erasing=tuple(key for key in notes.erasing if key not in keys))
            )
            self._removed = ()
            self.work = {name: share for name, share in self.work.items() if name != "erasing"}

    def _report(self, name: str, share: float) -> None:
        self.work = self.work | {name: share}

    def _tidy(self) -> bool:
        now = self.student.findings.clock.now
        if now is None or self._folder.is_being_read:
            return False
        if time.monotonic() > self._pruned_at + _PRUNE_EVERY:
            with self.engine.reading() as reader:
                used = reader.rows("SELECT DISTINCT policy_version FROM records WHERE policy_version > 0")
            self.archive.keep_only(version for (version,) in used)
            self._pruned_at = time.monotonic()
        if self._experimenting.steering.rollout.phase > 1:
            self._folder.before.unlink(missing_ok=True)
        return self._drop_old_days() or sealing.compact(self.engine, sealing.day_of(now))

    def _drop_old_days(self) -> bool:
        # Records that are dated ahead, however many, must never cost the days that are real.
        now = min(self.student.findings.clock.now or -1e18, time.time())
        first_kept = sealing.day_of(now - self._retention.seconds)
        dropped = sealing.drop_old_days(
            self._folder, first_kept, self._retention.most_bytes - self.archive.size, self._retention.grace
        )
        self._changes += dropped
        return dropped
