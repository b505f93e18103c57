"""The one thread that owns the learner."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spdstream.deciding.decider import Decider
from spdstream.policy import Policy
from spdstream.runtime.storage import Tree, restoring
from spdstream.service import checkpoint
from spdstream.service.checking import Checker
from spdstream.service.feed import Feed
from spdstream.service.folder import StateFolder
from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import PolicySink, Source, Unavailable
from spdstream.service.publishing import Publisher
from spdstream.service.served import Served, describe
from spdstream.service.solving import Solver

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.02
_STUCK_SECONDS = 600.0


@dataclass(frozen=True)
class Options:
    publish_every: float = 10.0
    solve_seconds: float = 5.0
    gate: bool = False
    policy_file: Path | None = None
    answers: str = ""  # the flags by which a user answers the checks' doubts


class Service:
    """`run` is the learner's thread. Other threads may use `served`, `status`, `decider`, `healthy`, `pin`, `roll_out`
    and `snapshots`.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        folder: StateFolder,
        sources: Sequence[Source],
        sinks: Sequence[PolicySink],
        options: Options,
    ) -> None:
        self._pipeline, self._folder, self._sources, self._options = pipeline, folder, sources, options
        self._training, self._experimenting = pipeline.training, pipeline.experimenting
        self._checker = Checker(pipeline.stages.inspector, options.answers)
        stored = folder.read_checkpoint()
        self._publisher = Publisher(folder, options.policy_file or folder.path / "policy.json", sinks, bool(stored))
        if stored:
            self._restore(*stored)
        self._checkpointed, self._training.served = pipeline.positions, self.served.policy if self.served else None
        self._adopts_shares = not stored
        self._checkpoint: dict[str, Any] = {"timestamp": None, "seconds": None, "failures": 0}
        self._checkpoints_owed = int(bool(stored))  # a kill may have come before the inbox was freed
        self._solver = Solver(pipeline, self._checker, options.solve_seconds, options.gate)
        self._unsolved_since: float | None = None
        self._feed = Feed(pipeline, sources)
        self._commands: queue.SimpleQueue[tuple[Callable[[], None], Future[None]]] = queue.SimpleQueue()
        self._trouble: dict[str, str | None] = {}
        self._progress = self._tallies()
        self._heartbeat: float | None = time.monotonic()

    @property
    def served(self) -> Served | None:
        return self._publisher.served

    @property
    def decider(self) -> Decider:
        return served.decider if (served := self.served) else Decider(None, self._experimenting.steering.rollout)

    @property
    def healthy(self) -> bool:
        beat = self._heartbeat
        return beat is not None and time.monotonic() < beat + _STUCK_SECONDS + self._options.solve_seconds

    def run(self, stop: threading.Event) -> None:
        try:
            for source in self._sources:
                source.start(self._pipeline.positions)
            due = time.monotonic() + self._options.publish_every
            first = True
            while not stop.is_set():
                self._heartbeat = time.monotonic()
                knows_version = self._publisher.knows_last_version()
                worked = self._consume()
                self._training.learner.poll()
                self._run_commands()
                self._pipeline.rejections.report()
                # The first policy does not wait for the clock once there is nothing left to read.
                early = first and knows_version and self._has_news and self._feed.caught_up
                if early or time.monotonic() >= due:
                    began, first = time.monotonic(), first and not early and self.served is None
                    self._cycle()
                    # Consumption gets two thirds of the time at least.
                    due = began + max(self._options.publish_every, 3 * (time.monotonic() - began))
                elif not worked and not self._solver.refine(_IDLE_SECONDS):
                    stop.wait(_IDLE_SECONDS)
            self._cycle()
        finally:
            self._heartbeat = None

    def status(self) -> dict[str, Any]:
        publisher, positions, since = self._publisher, self._pipeline.positions, self._unsolved_since
        progress = self._progress
        lags = [source.lag(positions) for source in self._sources]
        by_stream = {stream: lag for known in lags for stream, lag in (known or {}).items()}
        held = {stream: found for source in self._sources for stream, found in source.held().items()}
        by_stream |= {stream: by_stream.get(stream, 0) + found.offsets for stream, found in held.items()}
        trouble = self._trouble | {
            "learner": self._training.learner.trouble,
            "source": next(filter(None, (source.trouble for source in self._sources)), None),
            "publish": next(filter(None, (publisher.trouble, *(sink.trouble for sink in publisher.sinks))), None),
        }
        return {
            "role": "learner",
            "healthy": self.healthy,
            **progress,
            **describe(self.served),
            "lag": sum(by_stream.values()),
            "partitions": [stream._asdict() | {"lag": lag} for stream, lag in sorted(by_stream.items())],
            "open_transaction_seconds": max((found.seconds for found in held.values()), default=0.0),
            "trouble": {part: text for part, text in trouble.items() if text},
            "policy_change": publisher.change,
            "solve_seconds": self._solver.took,
            "gate_rests_on": self._solver.gate_rests_on,
            "unpublished_seconds": 0.0 if since is None else time.monotonic() - since,
            "checkpoint": self._checkpoint,
            "publish_failures": publisher.failures + sum(sink.failures for sink in publisher.sinks),
        }

    def snapshots(self) -> list[dict[str, Any]]:
        return [kept | {"lift": self._training.trials.of_version(kept["version"])} for kept in self._folder.snapshots()]

    def pin(self, version: int | None) -> Future[None]:
        """Serve a kept snapshot again, under a new version, until the pin is released with None."""
        policy = None if version is None else self._folder.read_snapshot(version).amended(pinned=version)

        def command() -> None:
            if not self._publisher.knows_last_version():
                raise Unavailable("the policy topic has not been read yet")
            if policy is None and self._publisher.pinned is None:
                return
            if not self._commit(policy or self._solve()):
                raise Unavailable("the state folder cannot be written")
            log.info("the pin was released" if version is None else f"version {version} is pinned")

        return self._queued(command)

    def roll_out(self, share: float | None) -> Future[None]:
        """Set the learned arm's share, or with None let the experiment widen it. It is published at once."""

        def command() -> None:
            if not self._publisher.knows_last_version():
                raise Unavailable("the policy topic has not been read yet")
            self._experimenting.set_share(share)
            self._progress = self._tallies()
            if not self._commit(self.served.policy if self.served else self._solve()):
                raise Unavailable("the state folder cannot be written")
            self._progress = self._tallies()
            log.info("the rollout is now %s", "automatic" if share is None else f"{share:.0%} of units")

        return self._queued(command)

    @property
    def _has_news(self) -> bool:
        return self._training.learner.transitions > 0 or (self._experimenting.active and self.served is None)

    def _tallies(self) -> dict[str, Any]:
        """The part of the status that only the learner's thread may work out."""
        return {
            **self._training.status(),
            **self._pipeline.rejections.status(),
            **self._experimenting.status(),
            "open_episodes": self._pipeline.stages.joiner.open,
            "warnings": self._checker.warnings,
            "lift": self._training.trials.latest | {"unsafe": self._checker.unsafe},
        }

    def _queued(self, command: Callable[[], None]) -> Future[None]:
        future: Future[None] = Future()
        self._commands.put((command, future))
        return future

    def _restore(self, path: Path, tree: Tree) -> None:
        with restoring(path):
            try:
                checkpoint.restore(tree, self._pipeline, self._checker)
            except ValueError as error:
                raise ValueError(f"{path}: {error}; go back to that setting, or use a new --state-dir") from None
            self._publisher.version = max(self._publisher.version, tree["version"])
        log.info("restored %s transitions from %s", f"{self._training.learner.transitions:,}", path)

    def _consume(self) -> bool:
        pipeline, before = self._pipeline, self._training.learner.transitions
        positions, worked = pipeline.positions, self._feed.take_one_run()
        self._note("intake", self._feed.trouble)
        settled = not worked and pipeline.stages.joiner.open and self._feed.caught_up and pipeline.settle()
        if settled or pipeline.positions is not positions:
            self._note_progress(before)
        return worked

    def _note_progress(self, before: int) -> None:
        self._progress = self._tallies()
        # The second checkpoint makes the previous one current too, which frees the inbox.
        self._checkpoints_owed = 2
        if self._unsolved_since is None and self._training.learner.transitions > before:
            self._unsolved_since = time.monotonic()

    def _run_commands(self) -> None:
        while not self._commands.empty():
            command, future = self._commands.get()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(command())
                except Unavailable as error:
                    future.set_exception(error)

    def _cycle(self) -> None:
        self._steer()
        transitions, served = self._training.learner.transitions, self.served
        # After a replay has begun, a policy from part of the data must not replace one from all of it.
        behind = served is not None and transitions < served.policy.transitions and not self._feed.caught_up
        policy = None
        if self._solver.unfinished and not behind and self._publisher.knows_last_version():
            policy = self._solve()
            # A learner that refits in the background may still be short of what was published before a crash.
            stale = self._solver.in_background and served is not None and policy.transitions < served.policy.transitions
            wanted = self._publisher.pinned is None and self._publisher.differs(self._with_shares(policy)) and not stale
            if not (wanted and policy.snapshot.fallback.actions):
                policy = None
        if policy is None and self._experimenting.active and self._publisher.knows_last_version():
            # New shares go out even with nothing new learned, and on the first day with no policy at all.
            current = self.served.policy if self.served else self._solve()
            policy = current if current.snapshot.rollout != self._experimenting.steering.rollout else None
        if (policy or self._checkpoints_owed) and not self._commit(policy):
            self._solver.solved = None
        if self._solver.solved == transitions:
            self._unsolved_since = None
        self._publisher.deliver()

    def _steer(self) -> None:
        experimenting, served = self._experimenting, self.served
        if adopted := self._adopts_shares and served and served.policy.snapshot.rollout:
            # The state folder was lost, and an off switch must not be lost with it.
            experimenting.steering.rollout, experimenting.active = adopted, True
        self._adopts_shares &= served is None and not self._publisher.knows_last_version()
        if self._checkpoints_owed or adopted:
            experimenting.steer()
        self._training.learner.explorers = experimenting.active and experimenting.steering.plan.rollout.explorers > 0
        self._note("episodes", self._pipeline.rejections.losses(self._training.learner.transitions))
        self._progress = self._tallies()

    def _with_shares(self, policy: Policy) -> Policy:
        rollout = self._experimenting.steering.rollout if self._experimenting.active else None
        return policy if policy.snapshot.rollout == rollout else policy.amended(rollout=rollout)

    def _solve(self) -> Policy:
        """The policy to serve."""
        policy = self._solver.solve()
        self._checkpoints_owed = max(self._checkpoints_owed, self._solver.looked)
        self._progress = self._tallies()
        return policy

    def _commit(self, policy: Policy | None) -> bool:
        """A crash after step 1 repeats dead letters, and after 2 skips a version. None loses a record."""
        publisher, positions, began = self._publisher, self._pipeline.positions, time.monotonic()
        try:
            # 1. Dead letters, before the offsets that pass them.
            self._pipeline.rejections.store_dead_letters()
            # 2. Counts, offsets and the version, in one atomic file.
            version = publisher.reserve_version() if policy else publisher.version
            self._folder.write_checkpoint(checkpoint.dump(self._pipeline, self._checker) | {"version": version})
        except OSError as error:
            self._checkpoint = self._checkpoint | {"failures": self._checkpoint["failures"] + 1}
            self._note("checkpoint", f"the checkpoint could not be written: {error}")
            return False
        self._checkpoint = self._checkpoint | {"timestamp": time.time(), "seconds": time.monotonic() - began}
        self._note("checkpoint", None)
        self._checkpoints_owed = max(self._checkpoints_owed - 1, 0)
        # 3. Tell the sources, which only informs lag tools and frees space.
        for source in self._sources:
            source.checkpointed(positions, self._checkpointed)
        self._checkpointed = positions
        # 4. Publish, under a version that can now never mean anything else.
        if policy:
            try:
                publisher.publish(self._with_shares(policy), version)
            except OSError:
                return False
            self._training.served = policy
            self._training.trials.published(policy, version)
            log.info("published version %d, from %s transitions", version, f"{policy.transitions:,}")
        return True

    def _note(self, part: str, trouble: str | None) -> None:
        if trouble != self._trouble.get(part):
            log.log(logging.ERROR if trouble else logging.INFO, "%s", trouble or f"{part} works again")
            self._trouble = self._trouble | {part: trouble}
