"""Erases units in three stages: out of the policies and the ledger, out of the learner, and out of the other files."""

import time
from collections.abc import Collection, Iterable, Iterator
from enum import Enum, auto
from typing import Any, Protocol

import msgspec
from msgspec.structs import replace

from spdstream.ledger import sealing
from spdstream.ledger.engine import Engine
from spdstream.ledger.manifest import Manifest
from spdstream.ledger.reader import Reader
from spdstream.policy import Policy
from spdstream.policy.naming import Name, names_in, names_of, reading_of
from spdstream.service.commands import Commands

_LONG_WAIT = 60.0  # seconds
_STATES_AT_ONCE = 10_000


class Traces(Protocol):
    """What the state folder holds of a unit outside the ledger."""

    def policies(self) -> Iterator[Policy]: ...

    def withhold(self, names: Collection[Name]) -> None: ...

    def scrub(self, keys: Collection[int]) -> bool: ...


class Stage(Enum):
    IDLE = auto()
    REMOVING = auto()
    RELEARNING = auto()
    SCRUBBING = auto()


class Eraser:
    """It runs on the ledger's thread. After a restart, the units that the manifest lists begin again."""

    traces: Traces

    def __init__(self, engine: Engine, commands: Commands) -> None:
        self._engine = engine
        self._folder = engine.folder
        self._commands = commands
        self._removed: dict[int, float] = {}
        self._waiting_since: float | None = None
        self.progress = 0.0

    def stage(self, learned_revision: int) -> Stage:
        manifest = self._folder.notes
        if not manifest.erasing:
            return Stage.IDLE
        if _asked(manifest) != self._removed:
            return Stage.REMOVING
        return Stage.SCRUBBING if learned_revision == manifest.revision else Stage.RELEARNING

    @property
    def trouble(self) -> str | None:
        if self._waiting_since is None or time.monotonic() < self._waiting_since + _LONG_WAIT:
            return None
        return "an erasure waits for an export, a backup or a relearning to finish reading the ledger"

    def remove(self) -> None:
        """The policies come first, as only the units' records tell which of their values nobody else has."""
        self._waiting_since = self._waiting_since or time.monotonic()
        if self._folder.is_being_read:
            return
        manifest = self._folder.notes
        with self._engine.reading(hurried=True) as reader:
            names = _names_of_nobody_else(reader, self.traces.policies(), manifest.erasing)
        self._commands.call(lambda: self.traces.withhold(names))
        if sealing.remove_erased(self._folder, manifest, self._report):
            self._folder.amend(lambda now: replace(now, revision=now.revision + 1))
            self._removed = _asked(manifest)
            self._waiting_since = None
            self._report(1.0)

    def scrub(self) -> None:
        """A unit that has been erased again meanwhile stays listed."""
        removed = self._removed
        if not self._commands.call(lambda: self.traces.scrub(removed)):
            return
        filed = self._folder.mark.filed
        while self._folder.notes.sealed < filed:
            sealing.seal(self._engine)
        self._folder.amend(
            lambda now: replace(now, erasing=tuple(key for key in now.erasing if now.erased[key] != removed.get(key)))
        )
        self._removed = {}
        self.progress = 0.0

    def _report(self, share: float) -> None:
        self.progress = 0.9 * share


def _asked(manifest: Manifest) -> dict[int, float]:
    """Each erasure of a unit has a later time than the one before."""
    return {key: manifest.erased[key] for key in manifest.erasing}


def _names_of_nobody_else(reader: Reader, policies: Iterable[Policy], keys: Collection[int]) -> set[Name]:
    named: set[Name] = set()
    readers: dict[bytes, Policy] = {}
    for policy in policies:
        if names := names_of(policy):
            named |= names
            readers.setdefault(reading_of(policy), policy)

    def held_by(units: str) -> Iterator[set[Name]]:
        query = f"SELECT state FROM records WHERE decides AND {units} (SELECT unnest($keys::BIGINT[]))"
        for batch in reader.batches(query, _STATES_AT_ONCE, keys=list(keys)) if readers else ():
            states: list[Any] = list(map(msgspec.json.decode, batch["state"].unique().to_pylist()))
            yield {name for policy in readers.values() for state in states for name in names_in(policy, state)}

    lone = named & set().union(*held_by("unit_key IN"))
    of_others = held_by("unit_key NOT IN")
    while lone and (names_of_others := next(of_others, None)) is not None:
        lone -= names_of_others
    return lone
