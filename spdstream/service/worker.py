"""The thread that keeps the ledger: it seals what comes in, has it studied, erases, merges, and drops old days."""

import logging
import shutil
import threading
import time
from dataclasses import dataclass
from typing import Any

from spdstream.ledger import sealing
from spdstream.ledger.engine import Engine
from spdstream.ledger.explaining import iso_time, void_in_words
from spdstream.ledger.folder import LedgerDamaged
from spdstream.ledger.policies import PolicyArchive
from spdstream.ledger.schema import DAY
from spdstream.ledger.watermark import SLACK
from spdstream.runtime.background import Stopped
from spdstream.runtime.spark import SparkFailed
from spdstream.service.analysis import Analysis, Timing
from spdstream.service.commands import Commands
from spdstream.service.erasing import Eraser, Stage
from spdstream.service.experimenting import Experimenting
from spdstream.service.protocols import Mapper
from spdstream.service.replay import Replay
from spdstream.service.training import Training

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.02
_RETRY_SECONDS = 2.0
# In a flood, sealing pauses for a study, so that the guards are not kept waiting. It keeps most of the time.
_LONGEST_SEALING, _SEALING_PER_STUDY = 60.0, 5
_LAST_SEALING = 5.0
_PRUNE_EVERY = 3600.0
_AUDIT_EVERY = 10.0  # seconds between parts, so that bytes which rot unseen are found too
_CURE = "the last policy stays until the ledger's files are restored, or `spdstream accept-loss` goes on without them"


@dataclass(frozen=True)
class Retention:
    """A day that is too old still stays for `grace` seconds after it was written."""

    seconds: float
    most_bytes: float
    grace: float


class LedgerWorker:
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
        self._teacher = Replay(engine, training, self.commands, mapper.recall)
        self.student = Analysis(engine, timing, self._teacher, training, experimenting, self.commands)
        self._unread: set[str] | None = None
        self._held_by: set[str] | None = None  # what was unread at the last study
        self.eraser = Eraser(engine, self.commands)
        self.work: dict[str, float] = {}
        self._failure: str | None = None
        self._changes = 0
        self._studied: tuple[Any, ...] | None = None
        self._studied_at: float | None = None
        self._study_took = 0.0
        self._cut: tuple[float, str] | None = None  # when days last went for the ledger's size, and which
        self._audited, self._audited_at = 0, time.monotonic()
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
        """Which sources have more, as `Analysis.study` takes it. One has more until what was read of it is filed."""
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
        idle = not (self._folder.incoming or self._folder.notes.erasing or self._teacher.job or self._folder.damage)
        return idle and (self._studied == self._situation or not self._has_work)

    @property
    def holds_back_policies(self) -> bool:
        """A new policy would be made from damaged files, or from a unit that is being erased."""
        return bool(self._folder.damage) or self._erasure in (Stage.REMOVING, Stage.RELEARNING)

    @property
    def failure(self) -> str | None:
        return self._folder.damage or self._failure

    @property
    def trouble(self) -> dict[str, str | None]:
        failure = self.failure and f"the ledger fails, so nothing is learned and no guard can act: {self.failure}"
        cut = self._cut[1] if self._cut and time.monotonic() < self._cut[0] + DAY else None
        own = {"ledger": failure, "damage": self._folder.damage and _CURE, "erasing": self.eraser.trouble}
        return {"clock": None} | self.student.findings.trouble | own | {"retention": cut}

    def status(self) -> dict[str, Any]:
        found, notes, job = self.student.findings, self._folder.notes, self._teacher.job
        held = found.overview
        work = self.work | ({"relearning": job.progress} if job and not job.finished() else {})
        return {
            "decisions": held.decisions,
            "outcomes": held.outcomes,
            "reward": held.reward,
            "since": None if held.since is None else iso_time(held.since),
            "clock": None if found.clock.now is None else iso_time(found.clock.now),
            "bytes": self._folder.size,
            **self._disk(),
            "current": self.is_current,
            "studied_at": self._studied_at,
            "unplaced_share": found.totals.money.unplaced / (found.totals.money.size or 1),
            "voids": list(map(void_in_words, notes.voids)),
            "erased": len(notes.erased) - len(notes.erasing),
            "erasing": len(notes.erasing),
            "relearned": self._training.relearned,
            "work": work | ({"erasing": self.eraser.progress} if notes.erasing else {}),
        }

    def skipped(self) -> dict[str, int]:
        totals = self.student.findings.totals
        return {
            "repeated": self._folder.notes.repeated,
            "unmatched": totals.money.unplaced_outcomes,
            "conflict": totals.conflicts,
            "erased": self._folder.notes.of_erased,
        }

    def _disk(self) -> dict[str, int | None]:
        try:
            usage = shutil.disk_usage(self._folder.path)
        except OSError:
            return {"free_bytes": None, "disk_bytes": None}
        return {"free_bytes": usage.free, "disk_bytes": usage.total}

    @property
    def _erasure(self) -> Stage:
        return self.eraser.stage(self._training.learned.revision)

    @property
    def _has_work(self) -> bool:
        outdated = self._training.learned.revision != self._folder.notes.revision
        return bool(self._folder.parts or outdated or self._folder.notes.sequence or self._folder.before.exists())

    @property
    def _situation(self) -> tuple[Any, ...]:
        """All that a study depends on."""
        rollout, job, unread = self._experimenting.steering.rollout, self._teacher.job, self._unread
        is_released = unread is not None and (self._held_by is None or not self._held_by <= unread)
        is_taught = job is not None and job.finished() and unread is not None
        manifest = self._folder.notes
        return (self._changes, manifest.sealed, manifest.revision, rollout.phase, is_released or is_taught)

    def _run(self) -> None:
        while True:
            try:
                pause = 0.0 if self._turn() else _IDLE_SECONDS
                self._failure = None
            except Stopped:
                return
            except Exception as error:  # the thread must live, and say that it fails
                self._failure, self._studied, pause = str(error) or type(error).__name__, None, _RETRY_SECONDS
                log.debug("the ledger's thread failed", exc_info=True)
                self.commands.submit(lambda: None)  # the learner's thread then renews the status
            if self.commands.closed.wait(pause):
                return

    def _turn(self) -> bool:
        """Returns whether there was anything to do."""
        self._inspect()
        # This is noted first, as all that was filed before a source counted as read must be sealed before the study.
        unread = self._unread
        if self._folder.parts and self.student.findings.overview.since is None:
            self.student.count()
        deadline = time.monotonic() + max(_LONGEST_SEALING, _SEALING_PER_STUDY * self._study_took)
        try:
            while self._folder.incoming and time.monotonic() < deadline:
                sealing.seal(self.engine)
        except LedgerDamaged:
            raise
        except OSError:  # the oldest days may be what fills the disk, and what is sealed may prove a loss
            self._drop_days()
            self._study(unread)
            raise
        if self._erasure is Stage.REMOVING:
            self.eraser.remove()
        studies = self._study(unread)
        if self._erasure is Stage.SCRUBBING:
            self.eraser.scrub()
        return self._tidy() or studies

    def _inspect(self) -> None:
        folder = self._folder
        if folder.damage:
            folder.reopen()
            folder.check()
            self.archive.reopen()
            self._studied = None
        elif (parts := folder.parts) and time.monotonic() > self._audited_at + _AUDIT_EVERY:
            self._audited, self._audited_at = self._audited + 1, time.monotonic()
            folder.check([parts[self._audited % len(parts)].path])

    def _study(self, unread: set[str] | None) -> bool:
        """Returns whether one was due."""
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
        return studies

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
        return self._drop_days() or sealing.compact(self.engine, sealing.day_of(now))

    def _drop_days(self) -> bool:
        # Records that are dated ahead, however many, must never cost the days that are real.
        clock, present, retention = self.student.findings.clock.now or -1e18, time.time(), self._retention
        first_kept = sealing.day_of(min(clock, present) - retention.seconds)
        today = sealing.day_of(max(clock, present + SLACK))
        most_bytes = retention.most_bytes - self.archive.size
        dropped = sealing.drop_days(self._folder, first_kept, today, most_bytes, retention.grace)
        self._changes += any(dropped)
        if dropped.for_size:
            which = "days that are dated in the future" if dropped.ahead == dropped.for_size else "its oldest days"
            self._cut = time.monotonic(), f"the ledger has passed --max-ledger-bytes, and has dropped {which}"
        return any(dropped)
