"""Decides what is served, under which version, and hands it to files and sinks."""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from spdstream.ledger.policies import PolicyArchive
from spdstream.policy import Policy
from spdstream.policy.snapshot import timestamp
from spdstream.runtime.storage import replacing
from spdstream.service.folder import StateFolder
from spdstream.service.protocols import PolicySink
from spdstream.service.served import Served, policy_change

log = logging.getLogger(__name__)


class Publisher:
    """The pin is a field of the served snapshot, so it survives whatever the snapshot survives."""

    def __init__(
        self,
        folder: StateFolder,
        policy_file: Path,
        sinks: Sequence[PolicySink],
        has_history: bool,
        archive: PolicyArchive,
    ) -> None:
        self._archive = archive
        self._folder, self._policy_file, self.sinks = folder, policy_file, sinks
        last = folder.last_snapshot()
        self.served = Served(last) if last else None
        self.version = folder.last_version
        self._has_history = has_history or self.version > 0
        self.change: float | None = None
        self.failures = 0
        self.trouble: str | None = None
        self.is_stored = True  # whether the served snapshot is among those kept
        self._undelivered = self.served
        is_new = last and last.snapshot.rollout and not archive.find(last.version)
        for kept in folder.snapshots() if is_new else ():  # they are from before the ledger
            self._keep(kept["version"])

    @property
    def pinned(self) -> int | None:
        return self.served.policy.snapshot.pinned if self.served else None

    def knows_last_version(self) -> bool:
        """Catch up with what the sinks hold. With an empty state folder, only they know the last version."""
        opened = [sink.opened for sink in self.sinks]
        for sink in self.sinks:
            sink.check()
            if sink.found is not None and sink.found.version > (self.served.policy.version if self.served else 0):
                self.served, self.version = Served(sink.found), max(self.version, sink.found.version)
                log.info("version %d was published before; going on from there", sink.found.version)
        if not (self._has_history or all(opened)) and any(sink.unreadable for sink in self.sinks):
            # Tenths of a second since 1970 are above any version that was counted up to, or that began this way.
            self.version, self._has_history = max(self.version, int(10 * time.time())), True
            log.warning("the policy topic cannot be read, so versions go on from %d, above any on it", self.version)
        return self._has_history or all(opened)

    def differs(self, policy: Policy) -> bool:
        if self.served is None:
            return True
        served = self.served.policy.snapshot
        return (
            replace(policy.snapshot, version=served.version, created_at=served.created_at, change=served.change)
            != served
        )

    def is_routine(self, policy: Policy) -> bool:
        """Whether it only adds evidence to the one being served, and so may wait."""
        if self.served is None or not self.is_stored:
            return False
        new, old = policy.snapshot, self.served.policy.snapshot
        are_met = [[budget.met for budget in snapshot.budgets] for snapshot in (new, old)]
        return new.transitions > old.transitions and new.gate == old.gate and are_met[0] == are_met[1]

    @property
    def written(self) -> int:
        """The bytes that publishing the served policy took: its snapshot, and the policy file."""
        return 2 * len(self.served.document) if self.served else 0

    def reserve_version(self) -> int:
        self.version += 1
        return self.version

    def publish(self, policy: Policy, version: int) -> None:
        """Raises `OSError`, and serves nothing new, if the snapshot cannot be kept."""
        served = Served(policy.amended(version=version, created_at=timestamp()))
        change = policy_change(self.served.policy, policy) if self.served else None
        try:
            self._folder.write_snapshot(version, served.document, {"transitions": policy.transitions, "change": change})
            if policy.snapshot.rollout:
                self._archive.add(served.policy, served.document)
        except OSError as error:
            self._failed(error)
            raise
        self.change = change
        self.is_stored = True
        self.served = self._undelivered = served
        self.deliver()

    def publish_unstored(self, policy: Policy, version: int) -> None:
        """Serve it from memory, and hand it to whatever sink still works."""
        self.served = self._undelivered = Served(policy.amended(version=version, created_at=timestamp()))
        self.is_stored = False
        self.deliver()

    def deliver(self) -> None:
        """Also finishes what a crash or a full disk left undone."""
        if (served := self._undelivered) is None:
            return
        for sink in self.sinks:
            sink.publish(served.policy.version, served.document)
        try:
            with replacing(self._policy_file, self._policy_file.is_relative_to(self._folder.path)) as file:
                file.write(served.document)
            self._undelivered = self.trouble = None
        except OSError as error:
            self._failed(error)

    def _keep(self, version: int) -> None:
        with suppress(OSError, ValueError, LookupError):
            if (policy := self._folder.read_snapshot(version)).snapshot.rollout:
                self._archive.add(policy, policy.to_json())

    def _failed(self, error: OSError) -> None:
        self.failures += 1
        self.trouble = f"the snapshot could not be written: {error}"
        log.error("%s", self.trouble)
