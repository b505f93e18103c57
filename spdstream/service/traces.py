"""Removes what the state folder holds of a unit outside the ledger. Changes run on the learner's thread."""

import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from spdstream.ledger.policies import PolicyArchive
from spdstream.policy import Policy
from spdstream.policy.naming import Name, without
from spdstream.runtime.storage import replacing
from spdstream.service.folder import StateFolder
from spdstream.service.loop import Service
from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import StoredSource, Unwanted


class Letters(Protocol):
    def holds(self, unwanted: Unwanted) -> bool: ...

    def forget(self, unwanted: Unwanted) -> None: ...


class StateTraces:
    """`of_units` gives a test of whether a record is of one of the units with these keys."""

    def __init__(
        self,
        service: Service,
        pipeline: Pipeline,
        folder: StateFolder,
        archive: PolicyArchive,
        inbox: StoredSource,
        letters: Letters,
        of_units: Callable[[Collection[int]], Unwanted],
    ) -> None:
        self._service = service
        self._pipeline = pipeline
        self._folder = folder
        self._archive = archive
        self._inbox = inbox
        self._letters = letters
        self._of_units = of_units

    def policies(self) -> Iterator[Policy]:
        training, served = self._pipeline.training, self._service.served
        yield from filter(None, (served and served.policy, training.latest, training.trials.proven))
        yield from (policy for _, policy in self._files())
        yield from self._archive.contents()

    def withhold(self, names: Collection[Name]) -> None:
        service, training = self._service, self._pipeline.training
        training.trials.abandon()
        if not names:
            return
        training.latest = training.latest and without(training.latest, names)
        training.trials.proven = training.trials.proven and without(training.trials.proven, names)
        service.candidates.revise(lambda policy: without(policy, names))
        if service.served and (served := without(service.served.policy, names)) is not service.served.policy:
            self._commit(served)
        for path, policy in self._files():
            if (kept := without(policy, names)) is not policy:
                with replacing(path, private=True) as file:
                    file.write(kept.to_json())
        self._archive.revise(lambda policy: without(policy, names))

    def has_letters(self, keys: Collection[int]) -> bool:
        self._pipeline.rejections.store_dead_letters()
        return self._letters.holds(self._of_units(keys))

    def scrub(self, keys: Collection[int]) -> bool:
        """False while the inbox has unread records. Replacing both checkpoints frees it of all that was read."""
        if any((self._inbox.lag(self._pipeline.positions) or {}).values()):
            return False
        self._pipeline.rejections.store_dead_letters()
        self._pipeline.rejections.forget_examples()
        self._letters.forget(self._of_units(keys))
        for _ in range(2):
            self._commit(None)
        self._folder.drop_damaged()
        shutil.rmtree(self._pipeline.filing.folder.damaged, ignore_errors=True)
        self._inbox.scrub()
        return True

    def _commit(self, policy: Policy | None) -> None:
        if not self._service.committer.commit(policy):
            raise OSError(self._service.committer.trouble or self._service.publisher.trouble)

    def _files(self) -> Iterator[tuple[Path, Policy]]:
        for path in self._folder.policy_files():
            with suppress(FileNotFoundError, ValueError):  # pruned meanwhile, or damaged
                yield path, Policy.load(path)
