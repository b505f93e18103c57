"""What an operator can ask of the ledger: a unit's story, an export, a void, and erasing. Any thread may ask."""

import re
import time
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import msgspec
from msgspec.structs import replace

from spdstream.data.keys import keys_of_texts
from spdstream.data.limits import Refused
from spdstream.deciding.arms import unit_text
from spdstream.ledger.explaining import Explainer, iso_time, story
from spdstream.ledger.export import Export, Format
from spdstream.ledger.folder import Notes, Void
from spdstream.runtime.background import Stopped
from spdstream.service.keeper import Keeper
from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import Unavailable

Unwanted = Callable[[bytes, bytes | None], bool]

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
    """`forget_letters` removes the dead letters of the units with these keys."""

    def __init__(
        self,
        keeper: Keeper,
        pipeline: Pipeline,
        forget_letters: Callable[[Collection[int]], None],
        caught_up: Callable[[], bool],
    ) -> None:
        self._keeper, self._pipeline, self._forget_letters, self._caught_up = (
            keeper,
            pipeline,
            forget_letters,
            caught_up,
        )
        self._engine, self._folder = keeper.engine, keeper.engine.folder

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

        def change(notes: Notes) -> Notes:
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

    def erase(self, unit: str) -> int:
        """Returns the unit's key once erasing it can no longer be lost. It is done when `is_erasing` says so."""
        key = _known_by(unit)[1]
        with self._or_unavailable():
            self._wait_for_the_latest(_SEALING_SECONDS)
            with self._engine.reading(hurried=True) as reader:
                latest = reader.rows("SELECT max(time) FROM records WHERE unit_key = $key", key=key)[0][0]
            until = max(latest or 0.0, time.time(), self._folder.notes.erased.get(key, 0.0))
            self._folder.amend(
                lambda notes: replace(notes, erased=notes.erased | {key: until}, erasing=tuple({*notes.erasing, key}))
            )
        return key

    def is_erasing(self, key: int) -> bool:
        return key in self._folder.notes.erasing

    def forget_letters(self) -> None:
        """On the learner's thread."""
        self._pipeline.rejections.store_dead_letters()
        self._pipeline.rejections.forget_examples()
        self._forget_letters(self._folder.notes.erasing)

    def _wait_for_the_latest(self, seconds: float) -> None:
        """So that what was acknowledged a moment ago is found."""
        deadline, filing = time.monotonic() + seconds, self._pipeline.filing
        while not self._caught_up() and time.monotonic() < deadline:
            time.sleep(0.01)
        flushed = self._keeper.commands.submit(filing.flush) if filing.waiting else None
        while flushed and not flushed.done() and time.monotonic() < deadline:
            time.sleep(0.01)
        filed = set(self._folder.incoming)
        while not filed.isdisjoint(self._folder.incoming) and time.monotonic() < deadline:
            time.sleep(0.01)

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
