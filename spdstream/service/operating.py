"""What an operator can ask of the service: to pin, to approve, and to change the shares. Any thread may ask."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from spdstream.policy import Policy
from spdstream.service.experimenting import Experimenting
from spdstream.service.folder import StateFolder
from spdstream.service.keeper import Keeper
from spdstream.service.loop import Service
from spdstream.service.protocols import Unavailable
from spdstream.service.training import Training

log = logging.getLogger(__name__)


class Operator:
    def __init__(
        self, service: Service, keeper: Keeper, folder: StateFolder, training: Training, experimenting: Experimenting
    ) -> None:
        self._service, self._keeper, self._folder = service, keeper, folder
        self._training, self._experimenting = training, experimenting

    def snapshots(self) -> list[dict[str, Any]]:
        """The recent ones, and then each older policy that made a decision in the ledger."""
        recent = list(self._folder.snapshots())
        older = self._keeper.archive.listed(recent[-1]["version"]) if recent else []
        return [kept | {"lift": self._training.trials.of_version(kept["version"])} for kept in recent + older]

    def snapshot(self, version: int) -> Policy:
        """Raises `LookupError` if it is not kept."""
        try:
            return self._folder.read_snapshot(version)
        except LookupError:
            if policy := self._service.candidates.find(version) or self._keeper.archive.find(version):
                return policy
            raise

    def pin(self, version: int | None) -> Future[None]:
        """Serve a kept snapshot again, under a new version, until the pin is released with None."""
        service = self._service
        pinned = None if version is None else self.snapshot(version).amended(pinned=version)

        def chosen() -> Policy | None:
            if pinned or service.publisher.pinned is None:
                return pinned
            stays = service.options.approve or self._training.is_outdated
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

        def chosen() -> Policy:
            self._experimenting.set_share(share)
            return self._service.current()

        return self._published(
            chosen, f"the rollout is now {'automatic' if share is None else f'{share:.0%} of units'}"
        )

    def scrub(
        self, forget_letters: Callable[[], None], inbox_is_read: Callable[[], bool], scrub_inbox: Callable[[], None]
    ) -> bool:
        """On the learner's thread: replace both checkpoints, which also frees the inbox of all that was read."""
        if not inbox_is_read():
            return False
        forget_letters()
        if not all(self._service.committer.commit(None) for _ in range(2)):
            raise OSError(self._service.committer.trouble)
        self._folder.drop_damaged()
        scrub_inbox()
        return True

    def _published(self, chosen: Callable[[], Policy | None], news: str) -> Future[None]:
        def command() -> None:
            service = self._service
            if not service.publisher.knows_last_version():
                raise Unavailable("the policy topic has not been read yet")
            if (policy := chosen()) is None:
                return
            done = service.committer.commit(policy)
            service.candidates.compare_with(self._training.served)
            service.renew_status()
            if not done:
                raise Unavailable("the state folder cannot be written")
            log.info("%s", news)

        return self._keeper.commands.submit(command)
