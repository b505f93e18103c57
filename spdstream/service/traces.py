"""Removes what the state folder holds of a unit outside the ledger. Changes run on the learner's thread."""

import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol

from spdstream.ledger.policies import PolicyArchive
from spdstream.policy import Policy
from spdstream.policy.naming import Name, without
from spdstream.runtime.storage import replacing
from spdstream.service.candidates import Candidates
from spdstream.service.committing import Committer
from spdstream.service.folder import StateFolder
from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import StoredSource, Unavailable, Unwanted
from spdstream.service.publishing import Publisher

UnitsIn = Callable[[bytes, bytes | None], set[int]]  # the keys of those in a record's value and key


class Letters(Protocol):
    def records(self) -> Iterator[tuple[bytes, bytes | None]]: ...

    def forget(self, unwanted: Unwanted) -> None: ...


class Stores(NamedTuple):
    """Where records lie outside the ledger."""

    inbox: StoredSource
    letters: Letters
    units_in: UnitsIn


def stored_policies(folder: StateFolder, archive: PolicyArchive) -> Iterator[Policy]:
    yield from (policy for _, policy in _files(folder))
    yield from archive.contents()


class StateTraces:
    def __init__(
        self,
        pipeline: Pipeline,
        folder: StateFolder,
        archive: PolicyArchive,
        stores: Stores,
        candidates: Candidates,
        committer: Committer,
        publisher: Publisher,
    ) -> None:
        self._pipeline = pipeline
        self._folder = folder
        self._archive = archive
        self._inbox, self._letters, self._units_in = stores
        self._candidates = candidates
        self._committer = committer
        self._publisher = publisher

    def withhold(self, names: Collection[Name]) -> None:
        served, training = self._publisher.served, self._pipeline.training
        training.trials.abandon()
        if not names:
            return
        training.latest = training.latest and without(training.latest, names)
        training.trials.proven = training.trials.proven and without(training.trials.proven, names)
        self._candidates.revise(lambda policy: without(policy, names))
        if served and (kept := without(served.policy, names)) is not served.policy:
            self._commit(kept)
        for path, policy in _files(self._folder):
            if (kept := without(policy, names)) is not policy:
                with replacing(path, private=True) as file:
                    file.write(kept.to_json())
        self._archive.revise(lambda policy: without(policy, names))

    def with_letters(self, keys: set[int]) -> set[int]:
        self._pipeline.rejections.store_dead_letters()
        return {key for record in self._letters.records() for key in self._units_in(*record) & keys}

    def scrub(self, keys: Collection[int]) -> bool:
        """False while the inbox has unread records. Replacing both checkpoints frees it of all that was read."""
        if any((self._inbox.lag(self._pipeline.positions) or {}).values()):
            return False
        self._pipeline.rejections.store_dead_letters()
        self._pipeline.rejections.forget_examples()
        if recent := self._pipeline.buffer.recent:
            try:
                recent.forget(keys)
            except Unavailable as error:
                raise OSError(str(error)) from None
        self._letters.forget(lambda *record: any(key in keys for key in self._units_in(*record)))
        for _ in range(2):
            self._commit(None)
        self._folder.drop_damaged()
        shutil.rmtree(self._pipeline.buffer.folder.damaged, ignore_errors=True)
        self._inbox.scrub()
        return True

    def _commit(self, policy: Policy | None) -> None:
        if not self._committer.commit(policy):
            raise OSError(self._committer.trouble or self._publisher.trouble)


def _files(folder: StateFolder) -> Iterator[tuple[Path, Policy]]:
    for path in folder.policy_files():
        with suppress(FileNotFoundError, ValueError):  # pruned meanwhile, or damaged
            yield path, Policy.load(path)
