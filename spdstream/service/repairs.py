"""What an operator can ask of the ledger: a story, an export, a void, an erasure or a backup. Any thread may ask."""

import logging
import math
import re
import time
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import msgspec
import pyarrow.parquet as parquet
from msgspec.structs import replace

from spdstream.data.keys import keys_of_texts
from spdstream.data.limits import Refused
from spdstream.deciding.arms import unit_text
from spdstream.ledger.explaining import Explainer, iso_time, story, void_in_words
from spdstream.ledger.export import Export, Format
from spdstream.ledger.manifest import Manifest, Void
from spdstream.ledger.salvage import salvage
from spdstream.runtime.background import Stopped
from spdstream.service.backup import Backup
from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import Unavailable, Unwanted
from spdstream.service.traces import StateTraces
from spdstream.service.worker import LedgerWorker

log = logging.getLogger(__name__)

_MOST_VOIDS = 200
_SEALING_SECONDS = 10.0  # that a reader waits for the latest records


def holds_a_unit(names: Collection[str], keys: Callable[[], Collection[int]]) -> Unwanted:
    """Tests whether a record, even a malformed one, has one of these units as its key or under one of these names."""
    fields = b"|".join(re.escape(name.rpartition(".")[2].encode()) for name in names)
    member = re.compile(rb'"(?:%b)"\s*:\s*("(?:[^"\\]|\\.){1,2000}"|-?[0-9.]{1,300})' % fields, re.IGNORECASE)

    def holds(value: bytes, key: bytes | None) -> bool:
        if not (erased := keys()):
            return False
        units = [key.decode(errors="replace")] if key else []
        for token in member.findall(value):
            with suppress(ValueError, msgspec.DecodeError):
                units.append(unit_text(msgspec.json.decode(token)))
        return any(found in erased for found in keys_of_texts(units).tolist())

    return holds


class Repairs:
    def __init__(
        self,
        keeper: LedgerWorker,
        pipeline: Pipeline,
        traces: StateTraces,
        backup: Backup,
        caught_up: Callable[[], bool],
    ) -> None:
        self._keeper = keeper
        self._pipeline = pipeline
        self._traces = traces
        self._backup = backup
        self._caught_up = caught_up
        self._engine = keeper.engine
        self._folder = keeper.engine.folder

    def story(self, unit: str) -> dict[str, Any] | None:
        text, key = _known_by(unit)
        with self._or_unavailable():
            self._wait_for_the_latest(0.5)
            with self._engine.reading(hurried=True) as reader:
                return story(reader, Explainer(self._keeper.archive), text, key)

    def export(self, since: float, until: float, format: Format) -> Generator[bytes, None, None]:
        keeper = self._keeper

        def report(share: float) -> None:
            keeper.work = keeper.work | {"exporting": share}

        try:
            report(0.0)
            with self._or_unavailable():
                self._wait_for_the_latest(_SEALING_SECONDS)
                with self._engine.reading(hurried=True) as reader:
                    yield from Export(reader, Explainer(keeper.archive), since, until).encoded(format, report)
        finally:
            keeper.work = {name: share for name, share in keeper.work.items() if name != "exporting"}

    def void(self, void: Void, undo: bool) -> None:
        """Undoing gives back the stretch, from whichever voids cover it."""
        if void.since >= void.until:
            raise Refused("since must be before until")

        def change(notes: Manifest) -> Manifest:
            voids = _without(notes.voids, void) if undo else tuple(dict.fromkeys([*notes.voids, void]))
            if undo and voids == notes.voids:
                raise Refused(f"nothing is void from {iso_time(void.since)} until {iso_time(void.until)}")
            if len(voids) > _MOST_VOIDS:
                raise Refused(
                    f"there may be at most {_MOST_VOIDS} voids; undo some, and void one stretch that covers them"
                )
            return replace(notes, voids=voids, revision=notes.revision + 1)

        with self._or_unavailable():
            self._folder.amend(change)

    def voids(self) -> list[dict[str, Any]]:
        return self._keeper.status()["voids"]

    def erase(self, unit: str) -> int | None:
        """The unit's key, once erasing it can no longer be lost, or None if nothing of it was ever here."""
        key = _known_by(unit)[1]
        with self._or_unavailable():
            is_all_here = self._wait_for_the_latest(_SEALING_SECONDS)
            with self._engine.reading(hurried=True) as reader:
                times = reader.arrays("SELECT time FROM records WHERE unit_key = $key", key=key)["time"]
            if is_all_here and not (len(times) or self._has_other_traces(key)):
                return None
            now = max(time.time(), self._keeper.student.findings.clock.now or 0.0)

            def change(manifest: Manifest) -> Manifest:
                until = max(now, math.nextafter(manifest.erased.get(key, 0.0), math.inf))
                ahead = (*manifest.erased_ahead.get(key, ()), *times[times > until].tolist())
                return replace(
                    manifest,
                    erased=manifest.erased | {key: until},
                    erased_ahead=manifest.erased_ahead | ({key: tuple(sorted(set(ahead)))} if ahead else {}),
                    erasing=tuple({*manifest.erasing, key}),
                )

            self._folder.amend(change)
        return key

    def is_erasing(self, key: int | None = None) -> bool:
        """That unit, or any."""
        erasing = self._folder.notes.erasing
        return bool(erasing) if key is None else key in erasing

    def backup(self) -> Generator[bytes, None, None]:
        with self._or_unavailable():
            yield from self._backup.stream()

    def accept_loss(self) -> dict[str, Any]:
        with self._or_unavailable(), self._folder.standing_still():
            if self._folder.damage:
                self._folder.reopen()
            if not self._folder.damage:
                raise Refused("the ledger is whole, so there is no loss to accept")
            damage, voids = salvage(self._folder)
            self._keeper.archive.reopen()
        log.warning("the ledger goes on without what it lost: %s", damage)
        return {"damage": damage, "voids": list(map(void_in_words, voids))}

    def _has_other_traces(self, key: int) -> bool:
        before = self._folder.before
        was_known = key in self._folder.notes.erased or (
            before.exists() and key in parquet.ParquetFile(before).read(["unit_key"])["unit_key"].to_numpy()
        )
        return was_known or self._keeper.commands.call(lambda: self._traces.has_letters([key]))

    def _wait_for_the_latest(self, seconds: float) -> bool:
        """So that what was acknowledged a moment ago is found. Returns whether that was done in time."""
        self._folder.check()
        deadline, filing = time.monotonic() + seconds, self._pipeline.filing
        while not self._caught_up() and time.monotonic() < deadline:
            time.sleep(0.01)
        flushed = self._keeper.commands.submit(filing.flush) if filing.waiting else None
        while flushed and not flushed.done() and time.monotonic() < deadline:
            time.sleep(0.01)
        filed = set(self._folder.incoming)
        while not filed.isdisjoint(self._folder.incoming) and time.monotonic() < deadline:
            time.sleep(0.01)
        return time.monotonic() < deadline

    @contextmanager
    def _or_unavailable(self) -> Iterator[None]:
        try:
            yield
        except Stopped:
            raise Unavailable("the learner is stopping") from None
        except OSError as error:
            raise Unavailable(f"the ledger cannot be used: {error}") from None


def _known_by(unit: str) -> tuple[str, int]:
    text = unit_text(unit)
    return text, int(keys_of_texts([text])[0])


def _without(voids: tuple[Void, ...], stretch: Void) -> tuple[Void, ...]:
    parts = (
        part
        for void in voids
        for part in (
            replace(void, until=min(void.until, stretch.since)),
            replace(void, since=max(void.since, stretch.until)),
        )
    )
    return tuple(part for part in parts if part.since < part.until)
