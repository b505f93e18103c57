"""The thread that owns the ledger. Each turn it flushes what came in, studies it, and reports to the learner."""

import logging
import math
import queue
import shutil
import threading
from contextlib import suppress
from typing import Any

from spdstream.experiment.carrying import carried_from_before, carried_past
from spdstream.experiment.enrolment import Enrolment
from spdstream.experiment.reading import PhaseReader
from spdstream.experiment.results import Result
from spdstream.ledger.explaining import iso_time, void_in_words
from spdstream.ledger.folder import LedgerDamaged
from spdstream.ledger.history import History
from spdstream.ledger.manifest import Carried
from spdstream.ledger.overview import overview
from spdstream.ledger.policies import PolicyArchive
from spdstream.ledger.reader import Reader
from spdstream.runtime.background import Stopped
from spdstream.runtime.clock import Clock
from spdstream.service.analysis import Analysis, Findings
from spdstream.service.erasing import Eraser, ErasureStage
from spdstream.service.replay import Replay, ReplayStage
from spdstream.service.reports import Report, Standing
from spdstream.service.spent import measured
from spdstream.service.tidying import Tidier

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.02
_RETRY_SECONDS = 2.0
# In a flood, flushing pauses for a study, so that the guards are not kept waiting. It keeps most of the time.
_LONGEST_FLUSHING, _FLUSHING_PER_STUDY = 60.0, 10
_LAST_FLUSHING = 5.0
_QUICK, _REST = 1.0, 2  # a study that takes more seconds than the first rests so many times as long
_CURE = "the last policy stays until the ledger's files are restored, or `spdstream accept-loss` goes on without them"


class LedgerWorker:
    """The learner's thread sets `standing`, and empties `reports`. Any thread may read the properties."""

    standing: Standing

    def __init__(
        self,
        history: History,
        archive: PolicyArchive,
        analysis: Analysis,
        replay: Replay,
        eraser: Eraser,
        tidier: Tidier,
        clock: Clock,
    ) -> None:
        self.history = history
        self.archive = archive
        self.reports: queue.SimpleQueue[Report] = queue.SimpleQueue()
        self.findings = Findings()
        self.last_look: tuple[PhaseReader, Result] | None = None
        self.exporting: float | None = None  # the share that is done
        self._folder = history.folder
        self._analysis = analysis
        self._replay = replay
        self._eraser = eraser
        self._tidier = tidier
        self._clock = clock
        self._enrolment = Enrolment(history)
        self._sent = 0
        self._failure: str | None = None
        self._rebuilt = 0.0
        self._held_by: frozenset[str] | None = None  # what was unread at the last study
        self._studied: tuple[Any, ...] | None = None
        self._studied_at: float | None = None
        self._study_took = 0.0
        self._rested_at = -math.inf
        self._thread = threading.Thread(target=self._run, name="spdstream-ledger", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self.history.engine.stop()
        if self._thread.is_alive():
            self._thread.join(30)

    def close(self) -> None:
        """Once it has stopped. It flushes first, so that whoever reads the files finds everything."""
        if self._thread.is_alive():
            return
        self._replay.end()
        self.history.engine.stopped.clear()
        deadline = self._clock.elapsed() + _LAST_FLUSHING
        try:
            if self._folder.incoming and not self._folder.parts:
                self.history.prepare()
            while self._folder.incoming and self.history.is_ready and self._clock.elapsed() < deadline:
                self.history.flush()
            if not self._folder.is_being_read:
                self.history.engine.close()
        except Exception as error:
            log.warning("the latest records stay in %s: %s", self._folder.path / "incoming", type(error).__name__)

    @property
    def is_current(self) -> bool:
        """Whether all that was filed has been flushed, studied and learned from."""
        folder, standing = self._folder, self.standing
        is_busy = (
            folder.incoming or folder.manifest.erasing or folder.damage or self._replay.stage is not ReplayStage.IDLE
        )
        is_studied = self._studied == self._situation(standing) or not self._has_work
        return not is_busy and is_studied and standing.handled == self._sent

    @property
    def holds_back_policies(self) -> bool:
        """A new policy would be made from damaged files, or from a unit that is being erased."""
        early = (ErasureStage.WITHHOLDING, ErasureStage.REMOVING, ErasureStage.RELEARNING)
        return bool(self._folder.damage) or self._eraser.stage(self.standing) in early

    @property
    def failure(self) -> str | None:
        return self._folder.damage or self._failure or self.standing.failure

    @property
    def trouble(self) -> dict[str, str | None]:
        return {
            "ledger": self.failure and f"the ledger fails, so nothing is learned and no guard can act: {self.failure}",
            "damage": self._folder.damage and _CURE,
            "erasing": self._eraser.trouble,
            "retention": self._tidier.trouble,
        }

    def status(self) -> dict[str, Any]:
        is_current = self.is_current  # first, so that the figures are at least as recent
        held, now, manifest = self.findings.overview, self.findings.watermark.now, self._folder.manifest
        work = {
            "rebuilding": self._rebuilt if self._has_work and not self.history.is_ready else None,
            "relearning": None if self._replay.stage is ReplayStage.IDLE else self._replay.progress,
            "exporting": self.exporting,
            "erasing": self._eraser.progress if manifest.erasing else None,
        }
        disk: dict[str, Any] = {"free_bytes": None, "disk_bytes": None}
        with suppress(OSError):
            usage = shutil.disk_usage(self._folder.path)
            disk = {"free_bytes": usage.free, "disk_bytes": usage.total}
        return disk | {
            "decisions": held.decisions,
            "outcomes": held.outcomes,
            "reward": held.reward,
            "since": None if held.since is None else iso_time(held.since),
            "clock": None if now is None else iso_time(now),
            "bytes": self._folder.size,
            "table_bytes": self.history.engine.size,
            "current": is_current,
            "studied_at": self._studied_at,
            "unplaced_share": self.findings.review.unplaced.share,
            "reused_ids": manifest.reused_ids,
            "voids": list(map(void_in_words, manifest.voids)),
            "erased": len(manifest.erased) - len(manifest.erasing),
            "erasing": len(manifest.erasing),
            "work": {name: share for name, share in work.items() if share is not None},
        }

    def skipped(self) -> dict[str, int]:
        review, manifest = self.findings.review, self._folder.manifest
        return {
            "repeated": manifest.repeated,
            "unmatched": review.unplaced.outcomes,
            "conflict": review.conflicts,
            "erased": manifest.of_erased,
            "too_old": manifest.too_old,
        }

    def turn(self) -> bool:
        """Returns whether there was anything to do."""
        # This is noted first, as all that was filed before a source counted as read must be flushed before the study.
        standing, folder = self.standing, self._folder
        if folder.damage:
            folder.reopen()
            folder.check()
            self.archive.reopen()
            self.history.distrust()
        if not self._has_work:
            return False
        if self._eraser.stage(standing) is ErasureStage.REMOVING:
            self._give_up_relearning()
        self._prepare()
        try:
            worked = self._flush()
        except LedgerDamaged:
            raise
        except OSError:  # the oldest days may be what fills the disk, and what is flushed may prove a loss
            self._prepare()
            self._study(standing)
            if (now := self.findings.watermark.now) is not None:
                self._tidier.drop_days(now, self._carry)
            raise
        if standing.handled != self._sent:
            return worked
        if self._replay.stage is not ReplayStage.IDLE:
            worked, studied, self._studied = True, self._studied, None
            self._studied = None if self._send(self._replay.gather(standing.relearning)) else studied
        worked |= self._study(standing)
        erasure = self._eraser.stage(standing)
        worked |= self._send(self._eraser.turn(standing)) or self._eraser.stage(standing) is not erasure
        now = self.findings.watermark.now
        return (now is not None and not folder.manifest.erasing and self._tidier.turn(now, self._carry)) or worked

    def _run(self) -> None:
        pause = 0.0
        while not self.history.engine.stopped.wait(pause):
            try:
                pause = 0.0 if self.turn() else _IDLE_SECONDS
                pause, self._failure = _RETRY_SECONDS if self.standing.failure else pause, None
            except Stopped:
                return
            except Exception as error:  # the thread must live, and say that it fails
                log.debug("the ledger's thread failed", exc_info=True)
                self._failure, self._studied, pause = str(error) or type(error).__name__, None, _RETRY_SECONDS
                self._give_up_relearning()

    @property
    def _has_work(self) -> bool:
        """A service that never decides need not open any table."""
        folder = self._folder
        is_outdated = self.standing.learned.revision != folder.manifest.revision
        return bool(folder.manifest.sequence or is_outdated or self.history.is_wanted or folder.before.exists())

    def _situation(self, standing: Standing) -> tuple[Any, ...]:
        """All that a study depends on."""
        unread, manifest = standing.unread, self._folder.manifest
        is_released = unread is not None and (self._held_by is None or not self._held_by <= unread)
        return (self.history.edition, manifest.flushed, manifest.revision, standing.rollout.phase, is_released)

    def _send(self, report: Report | None) -> bool:
        if report is not None:
            self._sent += 1
            self.reports.put(report)
        return report is not None

    def _give_up_relearning(self) -> None:
        if self._replay.stage is not ReplayStage.IDLE:
            self._studied = None
            self._send(self._replay.end())

    def _prepare(self) -> None:
        if self.history.is_ready:
            return
        self._give_up_relearning()
        self.history.prepare(lambda share: setattr(self, "_rebuilt", share))
        with self.history.reading() as reader:  # the totals must not read 0 for as long as a backlog takes
            self.findings = self.findings._replace(overview=overview(reader))

    def _flush(self) -> bool:
        folder, had_any = self._folder, bool(self._folder.incoming)
        deadline = self._clock.elapsed() + max(_LONGEST_FLUSHING, _FLUSHING_PER_STUDY * self._study_took)
        while folder.incoming and self._clock.elapsed() < deadline:
            self.history.flush()
            self._prepare()
        if folder.before.exists():
            with self.history.reading() as reader:
                folder.commit([], carried=carried_from_before(reader, folder, folder.before))
            folder.before.unlink()
        return had_any

    def _study(self, standing: Standing) -> bool:
        """Returns whether one was due."""
        situation, began = self._situation(standing), self._clock.elapsed()
        is_wanted = situation != self._studied or began >= min(self._replay.wake_at, self._analysis.review_at)
        if not is_wanted or began < self._rested_at or standing.handled != self._sent:
            return False
        self._studied, unread, latest = None, standing.unread, self.standing.unread
        self._held_by = None if unread is None or latest is None else unread | latest
        with self.history.reading() as reader:
            if self._held_by is None:
                self.findings = self.findings._replace(overview=overview(reader))
            else:
                self._study_all(reader, standing, self._held_by)
        self._study_took = self._clock.elapsed() - began
        self._rested_at = self._clock.elapsed() + _REST * self._study_took * (self._study_took > _QUICK)
        self._studied, self._studied_at = (*situation[:-1], False), self._clock.now()
        return True

    def _study_all(self, reader: Reader, standing: Standing, unread: frozenset[str]) -> None:
        manifest = self._folder.manifest
        self.findings = findings = self._analysis.study(
            reader, manifest, unread, standing.learned.until, standing.served
        )
        self._send(findings)
        phase = self._analysis.phase(findings, standing.rollout.phase, reader)
        reading = PhaseReader(reader, self._enrolment, standing.plan, standing.rollout, standing.began_at, phase)
        result = reading.result(findings.overview.buckets)
        self.last_look = reading, result
        self._send(result)
        for budget in standing.money_budgets:
            self._send(measured(reader, budget, findings, self._replay.decode))
        if self._replay.stage is ReplayStage.IDLE:
            self._send(self._replay.turn(reader, findings, standing))
        else:
            self._replay.note(findings.review)

    def _carry(self, until: float) -> Carried | None:
        with self.history.reading() as reader:
            return carried_past(reader, self._folder, self._enrolment, until)
