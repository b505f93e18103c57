"""Makes the service's state durable, and only then publishes."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from spdstream.policy import Policy
from spdstream.policy.snapshot import Rollout
from spdstream.runtime.storage import StateDict
from spdstream.service.allowance import Allowance
from spdstream.service.experimenting import Experimenting
from spdstream.service.folder import StateFolder
from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import Source
from spdstream.service.publishing import Publisher

log = logging.getLogger(__name__)


class Committer:
    """`owed` counts the checkpoints that are due. After any news it is two, as the second frees the inbox."""

    def __init__(
        self,
        pipeline: Pipeline,
        experimenting: Experimenting,
        folder: StateFolder,
        sources: Sequence[Source],
        publisher: Publisher,
        dump: Callable[[], StateDict],
    ) -> None:
        self._pipeline, self._experimenting, self._folder = pipeline, experimenting, folder
        self._sources, self._publisher, self._dump = sources, publisher, dump
        self._checkpointed = pipeline.positions
        self.status: dict[str, Any] = {"timestamp": None, "seconds": None, "failures": 0}
        self.trouble: str | None = None
        self.owed = int(folder.has_checkpoint)  # a kill may have come before the inbox was freed
        self._allowance = Allowance()
        self._read = self._progress()
        pipeline.checkpoint = partial(self.commit, None)

    def begin_cycle(self) -> bool:
        """Returns whether a routine commit may be made in it."""
        before, self._read = self._read, self._progress()
        self._allowance.earn(max(0, *(now - then for now, then in zip(self._read, before, strict=True))))
        return not self._allowance.is_overdrawn

    def _progress(self) -> tuple[int, int]:
        """Records and transitions. A record may hold many transitions, or none."""
        records = sum(position.offset for position in self._pipeline.positions.values())
        return records, self._pipeline.training.learner.transitions

    def with_shares(self, policy: Policy) -> Policy:
        rollout = self._experimenting.steering.rollout if self._experimenting.active else None
        return policy if policy.snapshot.rollout == rollout else policy.amended(rollout=rollout)

    def narrow(self) -> bool:
        """Serve the shares without the disk, if they widen no arm. A halt must not wait for room.

        Returns whether they are being served.
        """
        steering, served = self._experimenting.steering, self._publisher.served
        wanted = steering.rollout
        if served is None:  # `decide` then takes the shares from the steering itself
            return not (wanted.learned or wanted.explorers)
        if served.policy.snapshot.rollout == wanted:
            return True
        now = served.policy.snapshot.rollout or Rollout()
        if wanted.learned > now.learned or wanted.explorers > now.explorers:
            return False
        version = self._publisher.reserve_version()
        with suppress(OSError):
            self._folder.write_switch({"version": version, "steering": steering.dump()})
        self._publisher.publish_unstored(self.with_shares(served.policy), version)
        log.warning("the narrower shares are served as version %d, though the state folder cannot be written", version)
        return True

    def commit(self, policy: Policy | None) -> bool:
        """A crash after step 1 repeats dead letters, and after 2 skips a version. None loses a record."""
        pipeline, publisher, began = self._pipeline, self._publisher, time.monotonic()
        positions = pipeline.positions
        try:
            # 1. Dead letters and the ledger's records, before the offsets that pass them.
            pipeline.rejections.store_dead_letters()
            pipeline.buffer.flush()
            # 2. Counts, offsets and the version, in one atomic file.
            version = publisher.reserve_version() if policy else publisher.version
            size = self._folder.write_checkpoint(self._dump() | {"version": version})
        except OSError as error:
            self.status = self.status | {"failures": self.status["failures"] + 1}
            self.trouble = f"the checkpoint could not be written: {error}"
            return False
        self.status = self.status | {"timestamp": time.time(), "seconds": time.monotonic() - began}
        self.trouble, self.owed = None, max(self.owed - 1, 0)
        # 3. Tell the sources, which only informs lag tools and frees space.
        for source in self._sources:
            source.checkpointed(positions, self._checkpointed)
        self._checkpointed = positions
        # 4. Publish, under a version that can now never mean anything else.
        if policy:
            try:
                publisher.publish(self.with_shares(policy), version)
            except OSError:
                return False
            pipeline.training.served = policy
            pipeline.training.trials.published(policy, version)
            log.info("published version %d, from %s transitions", version, f"{policy.transitions:,}")
            size += publisher.written
        self._allowance.spend("policy" if policy else "checkpoint", size)
        return True
