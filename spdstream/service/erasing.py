"""Erases units in stages: out of the policies, out of the ledger, out of the learner, and out of the other files."""

from collections.abc import Callable, Collection, Iterable, Iterator
from enum import Enum, auto
from itertools import chain
from typing import Any

import msgspec
import numpy as np
import pyarrow.parquet as parquet
from msgspec.structs import replace

from spdstream.ledger import parts
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.history import History
from spdstream.ledger.manifest import Manifest
from spdstream.ledger.reader import Reader
from spdstream.policy import Policy
from spdstream.policy.naming import Name, names_in, names_of, reading_of
from spdstream.runtime.clock import Clock
from spdstream.service.reports import Erasures, Scrub, Standing, Withhold

_LONG_WAIT = 60.0  # seconds
_STATES_AT_ONCE = 2048


class ErasureStage(Enum):
    IDLE = auto()
    WITHHOLDING = auto()
    REMOVING = auto()
    RELEARNING = auto()
    SCRUBBING = auto()
    FINISHING = auto()


class Eraser:
    """`stored_policies` gives those that files hold. After a restart, the units that the manifest lists begin again.

    Units that are asked for meanwhile wait for the next pass, so that a stream of requests cannot keep it from ending.
    """

    def __init__(self, history: History, stored_policies: Callable[[], Iterable[Policy]], clock: Clock) -> None:
        self.progress = 0.0
        self._history = history
        self._folder = history.folder
        self._stored_policies = stored_policies
        self._clock = clock
        self._pass: Manifest | None = None  # as it stood when the pass began
        self._is_removed = False
        self._waiting_since: float | None = None

    def stage(self, standing: Standing) -> ErasureStage:
        if (asked := self._pass) is None:
            return ErasureStage.WITHHOLDING if self._folder.manifest.erasing else ErasureStage.IDLE
        if standing.withheld != _erasures(asked):
            return ErasureStage.WITHHOLDING
        if not self._is_removed:
            return ErasureStage.REMOVING
        if standing.learned.revision != self._folder.manifest.revision:
            return ErasureStage.RELEARNING
        return ErasureStage.FINISHING if standing.scrubbed == _erasures(asked) else ErasureStage.SCRUBBING

    @property
    def trouble(self) -> str | None:
        if self._waiting_since is None or self._clock.elapsed() < self._waiting_since + _LONG_WAIT:
            return None
        return "an erasure waits for an export or a backup to finish reading the ledger"

    def turn(self, standing: Standing) -> Withhold | Scrub | None:
        """The learner must have acted on every report."""
        stage = self.stage(standing)
        if stage is ErasureStage.WITHHOLDING:
            # The policies come first, as only the units' records tell which of their values nobody else has.
            self._pass = asked = self._folder.manifest
            with self._history.reading() as reader:
                policies = chain(standing.policies, self._stored_policies())
                return Withhold(_erasures(asked), _names_of_nobody_else(reader, policies, asked.erasing))
        if self._pass is not None and stage is ErasureStage.REMOVING:
            self._remove(self._pass)
        if self._pass is not None and stage is ErasureStage.FINISHING:
            self._finish(_erasures(self._pass))
        return Scrub(_erasures(self._pass)) if self._pass and stage is ErasureStage.SCRUBBING else None

    def _remove(self, asked: Manifest) -> None:
        self._waiting_since = self._waiting_since or self._clock.elapsed()
        if self._folder.is_being_read or not parts.remove_erased(self._folder, asked, self._reporting(0.0, 0.3)):
            return
        _forget_carried(self._folder, asked.erasing)
        self._folder.amend(lambda now: replace(now, revision=now.revision + 1))
        self._history.rebuild(self._reporting(0.3, 0.9))  # rows that are deleted would stay in its file
        self._is_removed, self._waiting_since = True, None

    def _finish(self, done: Erasures) -> None:
        """A unit that has been erased again meanwhile stays listed."""
        filed = self._folder.mark.filed
        while self._folder.manifest.flushed < filed:
            self._history.flush()
        self._folder.amend(
            lambda now: replace(now, erasing=tuple(key for key in now.erasing if now.erased[key] != done.get(key)))
        )
        self._pass, self._is_removed, self.progress = None, False, 0.0

    def _reporting(self, low: float, high: float) -> Callable[[float], None]:
        return lambda share: setattr(self, "progress", low + (high - low) * share)


def _erasures(manifest: Manifest) -> Erasures:
    """Each erasure of a unit has a later time than the one before."""
    return {key: manifest.erased[key] for key in manifest.erasing}


def _forget_carried(folder: LedgerFolder, keys: Collection[int]) -> None:
    if carried := folder.manifest.carried:
        with parquet.ParquetFile(folder.path / carried.name) as file:
            kept = (rows.filter(~np.isin(rows["unit_key"], list(keys))) for rows in file.iter_batches())
            name, checksum = folder.write_carried(kept)
        folder.commit([], carried=replace(carried, name=name, checksum=checksum))


def _names_of_nobody_else(reader: Reader, policies: Iterable[Policy], keys: Collection[int]) -> set[Name]:
    named: set[Name] = set()
    readers: dict[bytes, Policy] = {}
    for policy in policies:
        if names := names_of(policy):
            named |= names
            readers.setdefault(reading_of(policy), policy)

    def held_by(units: str) -> Iterator[set[Name]]:
        query = f"SELECT state FROM steps WHERE {units} (SELECT unnest($keys::BIGINT[]))"
        for batch in reader.batches(query, _STATES_AT_ONCE, keys=list(keys)) if readers else ():
            states: list[Any] = list(map(msgspec.json.decode, batch["state"].unique().to_pylist()))
            yield {name for policy in readers.values() for state in states for name in names_in(policy, state)}

    lone = named & set().union(*held_by("unit_key IN"))
    of_others = held_by("unit_key NOT IN")
    while lone and (names_of_others := next(of_others, None)) is not None:
        lone -= names_of_others
    return lone
