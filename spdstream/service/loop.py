"""The one thread that owns the learner."""

import logging
import threading
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from spdstream.deciding.decider import Decider
from spdstream.policy import Policy
from spdstream.policy.snapshot import timestamp
from spdstream.runtime.clock import Clock
from spdstream.runtime.storage import restoring
from spdstream.runtime.threads import CORES
from spdstream.service import checkpoint
from spdstream.service.candidates import Candidates, without_its_rules
from spdstream.service.checking import Checker
from spdstream.service.commands import Commands
from spdstream.service.committing import Committer
from spdstream.service.experimenting import Experimenting
from spdstream.service.feed import Feed
from spdstream.service.folder import StateFolder
from spdstream.service.liaison import Liaison
from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import PolicySink, Source, Unavailable
from spdstream.service.publishing import Publisher
from spdstream.service.served import Served, describe
from spdstream.service.solving import Solver
from spdstream.service.traces import StateTraces, Stores
from spdstream.service.troubles import Troubles
from spdstream.service.worker import LedgerWorker

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.02
_STUCK_SECONDS = 600.0
_LONGEST_UNFILED = 5.0  # seconds


@dataclass(frozen=True)
class Options:
    publish_every: float = 10.0
    solve_seconds: float = 5.0
    gate: bool = False
    policy_file: Path | None = None
    answers: str = ""  # the flags by which a user answers the checks' doubts
    approve: bool = False


class Service:
    """`run` is the learner's thread. Other threads may use `served`, `status`, `decider` and `healthy`."""

    def __init__(
        self,
        pipeline: Pipeline,
        experimenting: Experimenting,
        worker: LedgerWorker,
        folder: StateFolder,
        sources: Sequence[Source],
        sinks: Sequence[PolicySink],
        stores: Stores,
        options: Options,
        clock: Clock,
    ) -> None:
        self.commands = Commands()
        self._clock = clock
        self._pipeline, self._training, self._experimenting = pipeline, pipeline.training, experimenting
        self._worker, self._sources, self.options = worker, sources, options
        self._checker = Checker(
            pipeline.stages.inspector, options.answers, lambda: self._liaison.findings.review.unsafe
        )
        stored, policy_file = folder.read_checkpoint(), options.policy_file or folder.path / "policy.json"
        self.publisher = Publisher(folder, policy_file, sinks, bool(stored), worker.archive)
        self.candidates = Candidates(folder.path, lambda: experimenting.active)
        self.publisher.version = max(self.publisher.version, self.candidates.last_version)
        if stored:
            self._restore(*stored)
        self._training.served = self.served.policy if self.served else None
        self._adopts_shares = not stored
        dump = partial(checkpoint.dump, pipeline, experimenting, self._checker)
        self.committer = Committer(pipeline, experimenting, folder, sources, self.publisher, dump)
        if (switch := folder.read_switch()) and switch["version"] > self.publisher.version:
            self.publisher.version = switch["version"]
            experimenting.steering.restore(switch["steering"], salt_is_given=False)
            self.committer.narrow()
        self.traces = StateTraces(
            pipeline, folder, worker.archive, stores, self.candidates, self.committer, self.publisher
        )
        self._liaison = Liaison(self._training, experimenting, self.traces)
        worker.standing = self._liaison.standing()
        self._solver = Solver(pipeline, experimenting, self._checker, options.solve_seconds, options.gate)
        self.feed = Feed(pipeline, sources)
        self._unsolved_since: float | None = None
        self._relearned, self._may_shrink = 0, self._training.is_outdated
        self._troubles = Troubles()
        self._progress = self._tallies()
        self._heartbeat: float | None = self._clock.elapsed()

    @property
    def served(self) -> Served | None:
        return self.publisher.served

    @property
    def decider(self) -> Decider:
        if served := self.served:
            return served.decider
        # The policy topic may hold another salt, and an off switch.
        return Decider(
            None, None if self._adopts_shares and self.publisher.sinks else self._experimenting.steering.rollout
        )

    @property
    def healthy(self) -> bool:
        beat = self._heartbeat
        return beat is not None and self._clock.elapsed() < beat + _STUCK_SECONDS + self.options.solve_seconds

    def run(self, stop: threading.Event) -> None:
        try:
            for source in self._sources:
                source.start(self._pipeline.positions)
            self._worker.start()
            self._loop(stop)
            self.commands.closed.set()
            self._worker.stop()
            self._cycle(is_last=True)
            self._worker.close()
        finally:
            self._heartbeat = None
            self.commands.closed.set()
            self._worker.stop()

    def status(self) -> dict[str, Any]:
        publisher, positions, since = self.publisher, self._pipeline.positions, self._unsolved_since
        # From the source to the learner, so that a record on its way is seen in at least one place.
        lags = [source.lag(positions) for source in self._sources]
        unfiled, ledger = self._pipeline.buffer.waiting, self._worker.status()
        by_stream = {stream: lag for known in lags for stream, lag in (known or {}).items()}
        held = {stream: found for source in self._sources for stream, found in source.held().items()}
        by_stream |= {stream: by_stream.get(stream, 0) + found.offsets for stream, found in held.items()}
        is_current = ledger["current"] and not unfiled and not any(by_stream.values())
        trouble = self._troubles.by_part | {
            "learner": self._training.learner.trouble,
            "source": next(filter(None, (source.trouble for source in self._sources)), None),
            "publish": next(filter(None, (publisher.trouble, *(sink.trouble for sink in publisher.sinks))), None),
        }
        return {
            "role": "learner",
            "healthy": self.healthy,
            **self._progress,
            **describe(self.served),
            "lag": sum(by_stream.values()),
            "partitions": [stream._asdict() | {"lag": lag} for stream, lag in sorted(by_stream.items())],
            "open_transaction_seconds": max((found.seconds for found in held.values()), default=0.0),
            "trouble": {part: text for part, text in trouble.items() if text},
            "ledger": ledger | {"current": is_current, "relearned": self._training.relearned},
            "candidate": self.candidates.status,
            "policy_change": publisher.change,
            "solve_seconds": self._solver.took,
            "gate_rests_on": self._solver.gate_rests_on,
            "unpublished_seconds": 0.0 if since is None else self._clock.elapsed() - since,
            "checkpoint": self.committer.status,
            "publish_failures": publisher.failures + sum(sink.failures for sink in publisher.sinks),
        }

    def solve(self) -> Policy:
        """What the learner would serve."""
        policy = self._solver.solve()
        self.committer.owed = max(self.committer.owed, self._solver.looked)
        self.renew_status()
        return policy

    def current(self) -> Policy:
        """The policy that new shares go out with. On the first day it has no rules."""
        if self.served and not self.served.policy.snapshot.states:
            return self._training.money.steered(self.served.policy, self._experimenting.steering.rollout)
        if self.served:
            return self.served.policy
        return without_its_rules(self.solve()) if self.options.approve else self.solve()

    def renew_status(self) -> None:
        self._experimenting.blinded_by = self._worker.failure
        self._experimenting.note_served(self._training.served)
        self._progress = self._tallies()
        training, findings = self._training, self._liaison.findings
        budget = training.money.trouble or training.spending.trouble
        self._troubles.note(checkpoint=self.committer.trouble, budget=budget, dropped=training.dropped_trouble)
        self._troubles.note(**findings.trouble | self._worker.trouble | self._experimenting.trouble)

    def _loop(self, stop: threading.Event) -> None:
        due, first = self._clock.elapsed() + self.options.publish_every, True
        while not stop.is_set():
            self._heartbeat = self._clock.elapsed()
            knows_version = self.publisher.knows_last_version()
            self._adopt_shares(knows_version)
            worked = self._consume()
            self._training.poll()
            worked |= self._run_commands()
            self._worker.standing = self._liaison.standing()
            self._pipeline.rejections.report()
            # The first policy does not wait for the clock once there is nothing left to read.
            early = first and knows_version and self._has_news and self.feed.caught_up
            if early or self._clock.elapsed() >= due:
                began, first = self._clock.elapsed(), first and not early and self.served is None
                self._cycle()
                # Consumption gets two thirds of the time at least.
                due = began + max(self.options.publish_every, 3 * (self._clock.elapsed() - began))
            elif not worked and not self._solver.refine(_IDLE_SECONDS):
                stop.wait(_IDLE_SECONDS)

    @property
    def _has_news(self) -> bool:
        return self._training.learner.transitions > 0 or (self._experimenting.active and self.served is None)

    def _tallies(self) -> dict[str, Any]:
        """The part of the status that only the learner's thread may work out."""
        findings, rejections = self._liaison.findings, self._pipeline.rejections
        return {
            **self._training.status(),
            **rejections.status(),
            **self._experimenting.status(),
            "skipped": dict(rejections.skipped + Counter(self._worker.skipped()) + Counter(self._training.dropped)),
            "open_episodes": self._pipeline.stages.joiner.open + findings.ripening,
            "ripening": findings.ripening_status(),
            "warnings": [*self._checker.warnings, *findings.warnings, *self._experimenting.warnings],
            "lift": self._training.trials.latest | {"unsafe": self._checker.unsafe},
        }

    def _restore(self, path: Path, tree: dict[str, Any]) -> None:
        with restoring(path):
            self.publisher.version = max(self.publisher.version, tree["version"])
            self._experimenting.steering.version = self.publisher.version
            try:
                checkpoint.restore(tree, self._pipeline, self._experimenting, self._checker)
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None
        log.info("restored %s transitions from %s", f"{self._training.learner.transitions:,}", path)

    def _adopt_shares(self, knows_version: bool) -> None:
        """If the state folder was lost, an off switch must not be lost with it."""
        served, experimenting = self.served, self._experimenting
        experimenting.steering.version = self.publisher.version
        if self._adopts_shares and served and served.policy.snapshot.rollout:
            experimenting.steering.adopt(served.policy.snapshot.rollout)
            experimenting.active, self._training.served = True, served.policy
            self.renew_status()
        self._adopts_shares &= served is None and not knows_version

    def _consume(self) -> bool:
        pipeline, before = self._pipeline, self._training.learner.transitions
        positions, worked = pipeline.positions, self.feed.take_one_run()
        self._troubles.note(intake=self.feed.trouble)
        settled = not worked and pipeline.stages.joiner.open and self.feed.caught_up and pipeline.settle()
        if settled or pipeline.positions is not positions:
            self._experimenting.active |= self._training.has_arms
            self._note_progress(before)
        self._file()
        return worked

    def _file(self) -> None:
        """Hand the worker what has been read, and tell it which streams have more."""
        buffer, positions, unread = self._pipeline.buffer, self._pipeline.positions, self.feed.unread()
        if self._clock.elapsed() >= buffer.flushed_at + min(self.options.publish_every / 2, _LONGEST_UNFILED):
            with suppress(OSError):  # the checkpoint will fail too, and say why
                buffer.flush()
        CORES.busy = bool(unread)
        is_known = unread is not None and set(unread) <= positions.keys()
        names = frozenset(stream.name for stream in unread or ())
        self._liaison.hear_of(names if is_known else None, all_filed=not buffer.waiting)

    def _run_commands(self) -> bool:
        training, steering = self._training, self._experimenting.steering
        before, learned, rollout, result = (
            training.learner.transitions,
            training.learned,
            steering.rollout,
            self._experimenting.result,
        )
        spent, any_ran = training.money.spent, self.commands.run()
        while not self._worker.reports.empty():
            self._liaison.take(self._worker.reports.get())
            any_ran = True
        if not any_ran and self._worker.failure == self._experimenting.blinded_by:
            return False
        if training.relearned != self._relearned:
            self._relearned, self._may_shrink, self._solver.solved = training.relearned, True, None
            self._unsolved_since = self._unsolved_since or self._clock.elapsed()
        if self._solver.must_steer and training.learner.transitions:
            self._unsolved_since = self._unsolved_since or self._clock.elapsed()
        if self.options.gate and result.verdict != self._experimenting.result.verdict:
            self._solver.solved = None
        if training.learned is not learned or steering.rollout != rollout:
            self._note_progress(before)
        self.renew_status()
        if steering.rollout != rollout or (self.served and training.money.spent is not spent):
            self._publish_shares()
        return True

    def _note_progress(self, before: int) -> None:
        self._progress, self.committer.owed = self._tallies(), 2
        if self._unsolved_since is None and self._training.learner.transitions > before:
            self._unsolved_since = self._clock.elapsed()

    def _cycle(self, is_last: bool = False) -> None:
        training, experimenting = self._training, self._experimenting
        training.learner.explorers = experimenting.active and experimenting.steering.plan.rollout.explorers > 0
        if recent := self._pipeline.buffer.recent:
            with suppress(Unavailable):  # the intake will fail too, and say why
                recent.follow_retention()
        self._troubles.note(episodes=self._pipeline.rejections.losses(training.learner.transitions))
        policy = self._new_policy()
        is_held = self.options.approve or self.publisher.pinned is not None
        may_write = self.committer.begin_cycle() or is_last
        if policy and is_held:
            self._propose(policy)
        elif policy and not (may_write or self._may_shrink) and self.publisher.is_routine(policy):
            policy = self._solver.solved = None
        elif policy and self.publisher.differs(self.committer.with_shares(policy)):
            self.candidates.withdraw()
            if not self.committer.commit(policy):
                self._solver.solved = None
            self._may_shrink &= not self._solver.is_refitted
            policy = None if self.committer.trouble else policy
        else:
            policy = None
        if not self._publish_shares() and (is_held or not policy) and self.committer.owed and may_write:
            self.committer.commit(None)
        if self._solver.is_final:
            self._unsolved_since = None
        self.publisher.deliver()
        self.candidates.compare_with(self._training.served)
        self.renew_status()

    def _new_policy(self) -> Policy | None:
        """None unless it may take the place of the one being served."""
        training, served = self._training, self.served
        least = served.policy.transitions if served else 0
        # After a replay has begun, a policy from part of the data must not replace one from all of it.
        behind = (
            training.learner.transitions < least
            and not self._may_shrink
            and not (self.feed.caught_up and self._worker.is_current)
        )
        if self._worker.holds_back_policies:
            return None
        if training.is_outdated or behind or not (self._solver.unfinished and self.publisher.knows_last_version()):
            return None
        policy = self.solve()
        # A learner that refits in the background may still be short of what was published before a crash.
        stale = self._solver.in_background and policy.transitions < least and not self._may_shrink
        return policy if policy.snapshot.fallback.actions and not stale else None

    def _propose(self, policy: Policy) -> None:
        if self.candidates.is_new(policy, self._training.served):
            with suppress(OSError):  # the checkpoint will fail too, and say why
                self.candidates.add(policy.amended(version=self.publisher.reserve_version(), created_at=timestamp()))
            self.committer.owed = max(self.committer.owed, 1)

    def _publish_shares(self) -> bool:
        """New shares go out even with nothing new learned. Returns whether there were any."""
        if not self._experimenting.active:
            return False
        if self.served and self.publisher.is_stored:
            served, wanted = self.served.policy.snapshot, self._experimenting.steering.rollout
            if served.rollout == wanted and served.untried_share == self.current().snapshot.untried_share:
                return False
        if not self.publisher.knows_last_version():
            return False
        if not self.committer.commit(self.current()):
            self.committer.narrow()
        return True
