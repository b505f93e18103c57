"""The ledger's files, and the order of writes that lets a kill strike anywhere.

`incoming/` holds records as they were read, repeats included. Sealing moves them into `records/DAY/A-B.parquet`, where
A to B are the numbers of the seals that a part holds. A part that lies within another was merged into it.
"""

import fcntl
import os
import shutil
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Literal, NamedTuple

import msgspec
import pyarrow as pa

from spdstream.ledger.schema import LEDGER_FORMAT
from spdstream.runtime.storage import replacing, sync_folder


class Void(msgspec.Struct, frozen=True):
    """The stretch from `since` up to, but not including, `until`."""

    since: float
    until: float
    only: Literal["outcomes"] | None = None


class Notes(msgspec.Struct, frozen=True):
    """What `ledger.json` holds. `revision` rises whenever what was learned from the ledger no longer stands.

    `erased` gives, by a unit's key, the time up to which its records are refused, and `erasing` lists the keys that
    the files may still hold.
    """

    format: int = LEDGER_FORMAT
    revision: int = 0
    voids: tuple[Void, ...] = ()
    erased: dict[int, float] = {}
    erasing: tuple[int, ...] = ()
    repeated: int = 0


class Part(NamedTuple):
    day: str
    first: int
    last: int
    path: Path
    size: int


class LedgerFolder:
    """One thread adds incoming records, one changes the parts, and any may read."""

    def __init__(self, path: Path) -> None:
        self.path, self.scratch, self._incoming = path, path / "scratch", path / "incoming"
        self.before = path / "before.parquet"
        for folder in (path, self._incoming, path / "records"):
            folder.mkdir(0o700, parents=True, exist_ok=True)
        self._lock_file = (path / "lock").open("a")
        try:
            fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock_file.close()
            raise ValueError(f"another learner is using the ledger {path}") from None
        self._change, self._readers = threading.Condition(), 0
        self.notes = self._read_notes()
        self.parts = self._recovered_parts()
        self.incoming = sorted(self._incoming.glob("*.arrows"))
        self._added = int(self.incoming[-1].stem) if self.incoming else 0

    def close(self) -> None:
        self._lock_file.close()

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def amend(self, change: Callable[[Notes], Notes]) -> None:
        with self._change:
            notes = change(self.notes)
            with writing(self.path / "ledger.json") as file:
                file.write(msgspec.json.encode(notes))
            self.notes = notes

    def add_incoming(self, tables: Sequence[pa.Table]) -> None:
        """Returns once they are durable. Arrow's own format is the quickest to write."""
        path = self._incoming / f"{self._added + 1:012}.arrows"
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with writing(path) as file:
            for table in tables:  # each is a stream of its own, as their encodings differ
                with pa.ipc.new_stream(file, table.schema, options=options) as stream:
                    stream.write_table(table)
        with self._change:
            self._added, self.incoming = self._added + 1, [*self.incoming, path]

    def drop_incoming(self, paths: Sequence[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)
        with self._change:
            self.incoming = [path for path in self.incoming if path not in paths]

    @contextmanager
    def reading(self) -> Iterator[tuple[Part, ...]]:
        """The parts as they stand. None is removed or rewritten meanwhile."""
        with self._change:
            self._readers, parts = self._readers + 1, self.parts
        try:
            yield parts
        finally:
            with self._change:
                self._readers -= 1
                self._change.notify_all()

    @property
    def is_being_read(self) -> bool:
        return self._readers > 0

    def draft(self, day: str, first: int, last: int) -> Part:
        """Where to write a part. Nobody sees it before `commit`."""
        self.scratch.mkdir(0o700, exist_ok=True)
        return Part(day, first, last, self.scratch / f"{day}.{first}-{last}", 0)

    def commit(self, drafts: Sequence[Part], replaced: Sequence[Part] = (), patience: float = 2.0) -> bool:
        """False, with nothing changed, if readers keep the `replaced` parts in use for too long."""
        for draft in drafts:
            with draft.path.open("rb") as file:
                os.fchmod(file.fileno(), 0o600)
                os.fsync(file.fileno())
        with self._change:
            if replaced and not self._change.wait_for(lambda: not self._readers, patience):
                for draft in drafts:
                    draft.path.unlink()
                return False
            for draft in drafts:
                added = self._installed(draft)
                self.parts = tuple(sorted([*(part for part in self.parts if part.path != added.path), added]))
            kept = {draft[:3] for draft in drafts}
            for part in (part for part in replaced if part[:3] not in kept):
                self.parts = tuple(other for other in self.parts if other.path != part.path)
                part.path.unlink()
                sync_folder(part.path.parent)
                with suppress(OSError):  # the day has other parts
                    part.path.parent.rmdir()
        return True

    def _installed(self, draft: Part) -> Part:
        path = self.path / "records" / draft.day / f"{draft.first:09}-{draft.last:09}.parquet"
        if not path.parent.exists():
            path.parent.mkdir(0o700)
            sync_folder(path.parent.parent)
        draft.path.replace(path)
        sync_folder(path.parent)
        return draft._replace(path=path, size=path.stat().st_size)

    def _read_notes(self) -> Notes:
        if not (path := self.path / "ledger.json").exists():
            self.notes = Notes()
            self.amend(lambda notes: notes)
        try:
            if (found := msgspec.json.decode(path.read_bytes())["format"]) <= LEDGER_FORMAT:
                return msgspec.json.decode(path.read_bytes(), type=Notes)
        except (msgspec.DecodeError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged ({error}); restore it from a backup") from None
        raise ValueError(f"{path} has format {found}, from a newer spdstream; upgrade to read it")

    def _recovered_parts(self) -> tuple[Part, ...]:
        shutil.rmtree(self.scratch, ignore_errors=True)
        for partial in [*self.path.glob(".*.partial"), *self._incoming.glob(".*.partial")]:
            partial.unlink()
        found = []
        for path in self.path.glob("records/*/[0-9]*-[0-9]*.parquet"):
            first, last = map(int, path.stem.split("-"))
            found.append(Part(path.parent.name, first, last, path, path.stat().st_size))
        parts: list[Part] = []
        for part in sorted(found, key=lambda part: (part.day, part.first, -part.last)):
            if parts and parts[-1].day == part.day and part.last <= parts[-1].last:
                part.path.unlink()
            else:
                parts.append(part)
        return tuple(parts)


@contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears whole or not at all, and that only its owner may read."""
    with replacing(path) as file:
        os.fchmod(file.fileno(), 0o600)
        yield file


def read_incoming(path: Path) -> list[pa.Table]:
    source, tables = pa.BufferReader(path.read_bytes()), []
    while source.tell() < source.size():
        tables.append(pa.ipc.open_stream(source, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all())
    return tables
