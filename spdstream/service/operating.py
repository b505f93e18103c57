"""What an operator can ask of the service: to pin, to approve, and to change the shares. Any thread may ask."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from copy import copy
from typing import Any

from spdstream.policy import Policy
from spdstream.service.experimenting import Experimenting
from spdstream.service.folder import StateFolder
from spdstream.service.loop import Service
from spdstream.service.protocols import Unavailable
from spdstream.service.training import Training
from spdstream.service.worker import LedgerWorker

log = logging.getLogger(__name__)


class Operator:
    def __init__(
        self,
        service: Service,
        worker: LedgerWorker,
        folder: StateFolder,
        training: Training,
        experimenting: Experimenting,
    ) -> None:
        self._service, self._worker, self._folder = service, worker, folder
        self._training, self._experimenting = training, experimenting

    def snapshots(self) -> list[dict[str, Any]]:
        """The recent ones, and then each older policy that made a decision in the ledger."""
        recent = list(self._folder.snapshots())
        older = self._worker.archive.listed(recent[-1]["version"]) if recent else []
        return [kept | {"lift": self._training.trials.of_version(kept["version"])} for kept in recent + older]

    def snapshot(self, version: int) -> Policy:
        """Raises `LookupError` if it is not kept."""
        try:
            return self._folder.read_snapshot(version)
        except LookupError:
            if policy := self._service.candidates.find(version) or self._worker.archive.find(version):
                return policy
            raise

    def pin(self, version: int | None) -> Future[None]:
        """Serve a kept snapshot again, under a new version, until the pin is released with None."""
        service = self._service
        pinned = None if version is None else self.snapshot(version).amended(pinned=version)

        def chosen() -> Policy | None:
            if pinned or service.publisher.pinned is None:
                return pinned
            stays = service.options.approve or self._training.is_outdated or self._worker.holds_back_policies
            return service.current().amended(pinned=None) if stays else service.solve()

        return self._published(chosen, "the pin was released" if version is None else f"version {version} is pinned")

    def approve(self, version: int) -> Future[None]:
        """Serve a candidate under a new version. Without --approve it is pinned, so that it stays."""
        service, candidates = self._service, self._service.candidates
        policy = self.snapshot(version).amended(pinned=None if service.options.approve else version)

        def chosen() -> Policy:
            if candidates.latest and candidates.latest.version == version:
                candidates.withdraw()
            return policy

        return self._published(chosen, f"version {version} is approved")

    def roll_out(self, share: float | None) -> Future[None]:
        """Set the learned arm's share, or with None let the experiment widen it. It is published at once."""

        def command() -> None:
            service, experimenting = self._service, self._experimenting
            self._know_the_version()
            before = copy(experimenting.steering), experimenting.active
            experimenting.set_share(share)
            if not (done := self._commit(service.current()) or service.committer.narrow()):
                experimenting.steering, experimenting.active = before
                service.committer.owed = max(service.committer.owed, 1)
            self._report(done, f"the rollout is now {'automatic' if share is None else f'{share:.0%} of units'}")

        return self._service.commands.submit(command)

    def _published(self, chosen: Callable[[], Policy | None], news: str) -> Future[None]:
        def command() -> None:
            self._know_the_version()
            if (policy := chosen()) is not None:
                self._report(self._commit(policy), news)

        return self._service.commands.submit(command)

    def _know_the_version(self) -> None:
        if not self._service.publisher.knows_last_version():
            raise Unavailable("the policy topic has not been read yet")

    def _commit(self, policy: Policy) -> bool:
        done = self._service.committer.commit(policy)
        self._service.candidates.compare_with(self._training.served)
        return done

    def _report(self, done: bool, news: str) -> None:
        self._service.renew_status()
        if not done:
            raise Unavailable("the state folder cannot be written, so nothing has changed")
        log.info("%s", news)
