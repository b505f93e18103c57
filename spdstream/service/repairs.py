"""What an operator can ask of the ledger: a story, an export, a void, an erasure or a backup. Any thread may ask."""

import dataclasses
import logging
import math
import re
import time
from collections import Counter
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from spdstream.data.keys import keys_of_texts
from spdstream.data.limits import Refused
from spdstream.data.units import unit_text
from spdstream.experiment.report import Report, report
from spdstream.experiment.results import NOBODY_YET
from spdstream.ledger import parts
from spdstream.ledger.explaining import Explainer, answers, iso_time, story, void_in_words
from spdstream.ledger.export import Export, Format
from spdstream.ledger.manifest import Manifest, Void
from spdstream.ledger.questions import Asked, latest_questions
from spdstream.ledger.salvage import salvage
from spdstream.runtime.background import Stopped
from spdstream.service.backup import Backup
from spdstream.service.loop import Service
from spdstream.service.protocols import Unavailable
from spdstream.service.traces import UnitsIn
from spdstream.service.worker import LedgerWorker
from spdstream.service.write_buffer import WriteBuffer

log = logging.getLogger(__name__)

_MOST_VOIDS = 200
_FLUSHING_SECONDS = 10.0  # that a reader waits for the latest records


def units_in(names: Collection[str]) -> UnitsIn:
    """Finds the units that a record, even a malformed one, has as its key or under one of these names."""
    fields = b"|".join(re.escape(name.rpartition(".")[2].encode()) for name in names)
    member = re.compile(rb'"(?:%b)"\s*:\s*("(?:[^"\\]|\\.){1,2000}"|-?[0-9.]{1,300})' % fields, re.IGNORECASE)

    def keys(value: bytes, key: bytes | None) -> set[int]:
        units = [key.decode(errors="replace")] if key else []
        for token in member.findall(value):
            with suppress(ValueError, msgspec.DecodeError):
                units.append(unit_text(msgspec.json.decode(token)))
        return set(keys_of_texts(units).tolist())

    return keys


class Erasure(NamedTuple):
    """The keys of the units that are being erased, and the units of which nothing was ever here."""

    keys: frozenset[int]
    unknown: list[str]


class Repairs:
    def __init__(self, service: Service, worker: LedgerWorker, buffer: WriteBuffer, backup: Backup) -> None:
        self._service = service
        self._worker = worker
        self._buffer = buffer
        self._backup = backup
        self._history = worker.history
        self._folder = worker.history.folder

    def story(self, unit: str, offset: int, limit: int) -> dict[str, Any] | None:
        ((key, text),) = _by_key([unit]).items()
        with self._or_unavailable():
            self._wait_for_the_latest(0.5)
            with self._history.reading() as reader:
                return story(reader, Explainer(self._worker.archive), text, key, offset, limit)

    def questions(self) -> list[Asked]:
        """It does not wait for tables that are being rebuilt, or fail with a damaged ledger."""
        if not self._history.is_ready or self._folder.damage:
            return []
        with self._or_unavailable(), self._history.reading() as reader:
            return latest_questions(reader)

    def decided(self, ids: list[str], since: float, wait: bool) -> list[dict[str, Any]]:
        with self._or_unavailable():
            if wait and not self._wait_for_the_latest(_FLUSHING_SECONDS):
                raise Unavailable("the latest records are still being filed")
            if not self._folder.parts:
                return []
            with self._history.reading() as reader:
                return answers(reader, Explainer(self._worker.archive), ids, since)

    def report(self, since: float, until: float) -> Report:
        """As of the latest look at the experiment."""
        findings, last = self._worker.findings, self._worker.last_look
        if last is None:
            problem = "the ledger is still being studied" if self._folder.parts else NOBODY_YET
            return Report(None, None, self._worker.standing.plan.unit_name, None, problem, [], [], [], [])
        with self._or_unavailable(), self._history.reading() as reader:
            reader.run("BEGIN")
            reading = dataclasses.replace(last[0], reader=reader, _counts=Counter())
            return report(reading, last[1], findings.reckoning, findings.overview.buckets, since, until)

    def left_out(self) -> dict[str, int] | None:
        """None until the latest records are filed."""
        with self._or_unavailable():
            if not self._wait_for_the_latest(_FLUSHING_SECONDS):
                return None
        return self._worker.skipped() | {"rejected": self._service.status()["rejected"]}

    def export(self, since: float, until: float, format: Format) -> Generator[bytes, None, None]:
        worker = self._worker
        try:
            worker.exporting = 0.0
            with self._or_unavailable():
                self._wait_for_the_latest(_FLUSHING_SECONDS)
                with self._history.reading() as reader:
                    reader.run("BEGIN")
                    export = Export(reader, Explainer(worker.archive), worker.findings.reckoning, since, until)
                    yield from export.encoded(format, lambda share: setattr(worker, "exporting", share))
        finally:
            worker.exporting = None

    def void(self, void: Void, undo: bool) -> None:
        """Undoing gives back the stretch, from whichever voids cover it."""
        if void.since >= void.until:
            raise Refused("since must be before until")

        def change(manifest: Manifest) -> Manifest:
            voids = _without(manifest.voids, void) if undo else tuple(dict.fromkeys([*manifest.voids, void]))
            if undo and voids == manifest.voids:
                raise Refused(f"nothing is void from {iso_time(void.since)} until {iso_time(void.until)}")
            if len(voids) > _MOST_VOIDS:
                raise Refused(
                    f"there may be at most {_MOST_VOIDS} voids; undo some, and void one stretch that covers them"
                )
            return replace(manifest, voids=voids, revision=manifest.revision + 1)

        with self._or_unavailable():
            self._folder.amend(change)

    def voids(self) -> list[dict[str, Any]]:
        return list(map(void_in_words, self._folder.manifest.voids))

    def erase(self, units: Sequence[Any]) -> Erasure:
        """Returns once the request can no longer be lost. It is done when `is_erasing` says so."""
        texts = _by_key(units)
        with self._or_unavailable():
            is_all_here = self._wait_for_the_latest(_FLUSHING_SECONDS)
            keys, times = parts.records_of(self._folder, texts.keys())
            unknown = texts.keys() - keys.tolist() - self._folder.manifest.erased.keys() if is_all_here else set()
            if unknown:
                unknown -= self._service.commands.call(lambda: self._service.traces.with_letters(unknown))
            now = max(time.time(), self._worker.findings.watermark.now or 0.0)
            known = frozenset(texts.keys() - unknown)

            def change(manifest: Manifest) -> Manifest:
                until = {key: max(now, math.nextafter(manifest.erased.get(key, 0.0), math.inf)) for key in known}
                ahead = dict(manifest.erased_ahead)
                for key, moment in zip(keys[times > now].tolist(), times[times > now].tolist(), strict=True):
                    ahead[key] = tuple({*ahead.get(key, ()), moment})
                erasing = tuple(known.union(manifest.erasing))
                return replace(manifest, erased=manifest.erased | until, erased_ahead=ahead, erasing=erasing)

            if known:
                self._folder.amend(change)
        return Erasure(known, [text for key, text in texts.items() if key in unknown])

    def is_erasing(self, keys: frozenset[int] | None = None) -> bool:
        """Any of these units, or any at all."""
        erasing = self._folder.manifest.erasing
        return bool(erasing) if keys is None else not keys.isdisjoint(erasing)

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
            self._worker.archive.reopen()
            self._history.distrust()
        log.warning("the ledger goes on without what it lost: %s", damage)
        return {"damage": damage, "voids": list(map(void_in_words, voids))}

    def _wait_for_the_latest(self, seconds: float) -> bool:
        """So that what was acknowledged a moment ago is found. Returns whether that was done in time."""
        self._folder.check()
        deadline, buffer = time.monotonic() + seconds, self._buffer
        while not self._service.feed.caught_up and time.monotonic() < deadline:
            time.sleep(0.01)
        flushed = self._service.commands.submit(buffer.flush) if buffer.waiting else None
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


def _by_key(units: Sequence[Any]) -> dict[int, str]:
    texts = list(map(unit_text, units))
    return dict(zip(keys_of_texts(texts).tolist(), texts, strict=True))


def _without(voids: tuple[Void, ...], stretch: Void) -> tuple[Void, ...]:
    pieces = (
        part
        for void in voids
        for part in (
            replace(void, until=min(void.until, stretch.since)),
            replace(void, since=max(void.since, stretch.until)),
        )
    )
    return tuple(part for part in pieces if part.since < part.until)
