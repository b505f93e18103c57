"""The ledger's folder, and the order of writes that lets a kill strike anywhere.

`incoming/` holds records as they were read, repeats included, and flushing moves them into parts. A new part is
written to `scratch/`, then listed in the manifest, and only then moved into place. So a file that is listed and
absent, or in place and not listed, is damage and never the trace of a kill.
"""

import os
import shutil
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import crc32c
import pyarrow as pa
import pyarrow.parquet as parquet
from msgspec.structs import replace

from spdstream.ledger import files
from spdstream.ledger.files import Checksums, Incoming, Part
from spdstream.ledger.manifest import MANIFEST, Manifest, Mark, checksum_of
from spdstream.ledger.schema import CARRIED, LEDGER_FORMAT
from spdstream.runtime.storage import Damaged, FolderLock, private_folder, replacing, sync_folder

_NAMED_FAULTS = 3


class LedgerDamaged(OSError):
    pass


class LedgerFolder:
    """One thread adds incoming records, one changes the parts, and any may read.

    While there is `damage`, nothing is read or written.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.scratch = path / "scratch"
        self.records = path / "records"
        self.damaged = path / "damaged"
        self.before = path / "before.parquet"
        self.checksums = Checksums()
        self.damage: str | None = None
        self.parts: tuple[Part, ...] = ()
        self.incoming: list[Incoming] = []
        self._incoming = path / "incoming"
        self._change = threading.Condition()
        self._readers = 0
        self._known = Mark()
        self._lock = FolderLock(path, f"another learner is using the ledger {path}")
        self.reopen()
        if not self.damage:
            shutil.rmtree(self.scratch, ignore_errors=True)

    def close(self) -> None:
        self._lock.close()

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def mark(self) -> Mark:
        """Of the ledger when it was last whole."""
        with self._change:
            return self._known if self.damage else Mark(self.manifest, self._filed)

    @property
    def carried_files(self) -> list[Path]:
        return [self.path / carried.name] if (carried := self.manifest.carried) else []

    def expect(self, mark: Mark) -> None:
        """The ledger must be this one, or a later state of it."""
        with self._change:
            self._known = mark
            self.reopen()

    def reopen(self) -> None:
        """Take the files as they stand. Somebody may have restored them."""
        with self._change:
            self._lock.renew()
            for folder in (self._incoming, self.records):
                private_folder(folder)
            for partial in [*self.path.glob(".*.partial"), *self._incoming.glob(".*.partial")]:
                partial.unlink()
            self.manifest, fault = self._stored_manifest()
            self._move_into_place()
            self.incoming = files.incoming_under(self._incoming)
            self._drop_flushed()
            self._filed = max([self.manifest.flushed, *(file.number for file in self.incoming)])
            self.damage = _summary([fault] if fault else [*self._lost_since_known(), *self._faults()])

    def check(self, afresh: Iterable[Path] = ()) -> None:
        """Raises `LedgerDamaged`. Files that seem unchanged are read again only if they are named."""
        with self._change:
            if not self.damage:
                self.checksums.forget(afresh)
                self._known = self.mark
                self.damage = _summary(list(self._faults()))
            self._refuse_if_damaged()

    def begin_anew(self, manifest: Manifest) -> None:
        """Go on from this manifest, whatever was known before."""
        with self._change:
            manifest.write(self.path / MANIFEST)
            self.expect(Mark())

    def amend(self, change: Callable[[Manifest], Manifest]) -> None:
        with self._change:
            self._refuse_if_damaged()
            manifest = replace(change(self.manifest), sequence=self.manifest.sequence + 1)
            manifest.write(self.path / MANIFEST)
            self.manifest = manifest

    def add_incoming(self, tables: Sequence[pa.Table]) -> None:
        """Returns once they are durable."""
        content = files.encoded(tables)
        with self._change:
            self._refuse_if_damaged()
            if not self.manifest.sequence:
                self.amend(lambda manifest: manifest)
            added = Incoming.within(self._incoming, self._filed + 1, crc32c.crc32c(content))
            with replacing(added.path, private=True) as file:
                file.write(content)
            self._filed = added.number
            self.incoming = [*self.incoming, added]

    @contextmanager
    def reading(self) -> Iterator[tuple[Part, ...]]:
        """The parts as they stand. None is removed or rewritten meanwhile."""
        with self._change:
            self._refuse_if_damaged()
            self._readers += 1
            parts = self.parts
        try:
            yield parts
        finally:
            with self._change:
                self._readers -= 1
                self._change.notify_all()

    @contextmanager
    def standing_still(self) -> Iterator[None]:
        """No file is added or removed meanwhile, so be brief."""
        with self._change:
            yield

    @property
    def is_being_read(self) -> bool:
        return self._readers > 0

    def draft(self, day: str, first: int, last: int) -> Part:
        """Where to write a part. Nobody sees it before `commit`."""
        private_folder(self.scratch)
        return Part(day, first, last, self.scratch / f"{day}.{first}-{last}")

    def write_carried(self, units: Iterable[pa.RecordBatch]) -> tuple[str, int]:
        """The name and checksum of a new file. It takes the last one's place when a commit names it."""
        path = self.path / f"units-{self.manifest.sequence:09}.parquet"
        with replacing(path, private=True) as file, parquet.ParquetWriter(file, CARRIED, compression="zstd") as writer:
            for rows in units:
                writer.write_batch(rows.cast(CARRIED))
        return path.name, checksum_of(path)

    def commit(
        self, drafts: Sequence[Part], replaced: Sequence[Part] = (), patience: float = 2.0, **changes: Any
    ) -> bool:
        """False, with nothing changed, if readers keep the `replaced` parts in use for too long.

        `changes` to the manifest take effect with the parts.
        """
        added = {draft.name: self._made_durable(draft) for draft in drafts}
        obsolete = tuple(part.name for part in replaced if part.name not in added)
        if drafts:
            sync_folder(self.scratch)
        with self._change:
            if replaced and not self._change.wait_for(lambda: not self._readers, patience):
                for draft in drafts:
                    draft.path.unlink()
                return False
            parts = {name: checksum for name, checksum in self.manifest.parts.items() if name not in obsolete} | added

            def listing(manifest: Manifest) -> Manifest:
                return replace(manifest, parts=parts, obsolete=obsolete, **changes)

            try:
                self.amend(listing)
            except OSError:
                if drafts or self.damage:
                    raise
                self._remove(obsolete)  # a full disk has room for the manifest only after that
                self.amend(listing)
            self._move_into_place(drafts)
            self._drop_flushed()
            if "carried" in changes:
                for path in set(self.path.glob("units-*.parquet")) - set(self.carried_files):
                    path.unlink()
        return True

    def _refuse_if_damaged(self) -> None:
        if self.damage:
            raise LedgerDamaged(self.damage)

    def _made_durable(self, draft: Part) -> int:
        private_folder(self.records / draft.day)
        sync_folder(self.records)
        with draft.path.open("rb") as file:
            os.fchmod(file.fileno(), 0o600)
            os.fsync(file.fileno())
        return checksum_of(draft.path)

    def _move_into_place(self, drafts: Sequence[Part] | None = None) -> None:
        """Carry out the manifest's last change. Without `drafts`, it looks for those that a kill left behind."""
        for draft in self._listed_drafts() if drafts is None else drafts:
            private_folder(self.records / draft.day)
            draft.path.replace(self.records / draft.name)
            sync_folder(self.records / draft.day)
        self._remove([name for name in self.manifest.obsolete if name not in self.manifest.parts])
        known = {part.name: part for part in self.parts} if drafts is not None else {}
        known |= {draft.name: Part.at(self.records / draft.name) for draft in drafts or ()}
        self.parts = tuple(sorted(known.get(name) or Part.at(self.records / name) for name in self.manifest.parts))

    def _listed_drafts(self) -> Iterator[Part]:
        for name, checksum in self.manifest.parts.items():
            draft = self.draft(*Part.at(self.records / name)[:3])
            if draft.path.exists() and checksum_of(draft.path) == checksum:
                yield draft

    def _remove(self, names: Sequence[str]) -> None:
        paths = [self.records / name for name in names]
        self.checksums.forget(paths)
        for path in filter(Path.exists, paths):
            path.unlink()
            sync_folder(path.parent)
            with suppress(OSError):  # the day has other parts
                path.parent.rmdir()

    def _drop_flushed(self) -> None:
        flushed = [file.path for file in self.incoming if file.number <= self.manifest.flushed]
        self.incoming = [file for file in self.incoming if file.number > self.manifest.flushed]
        self.checksums.forget(flushed)
        for path in flushed:
            path.unlink(missing_ok=True)

    def _stored_manifest(self) -> tuple[Manifest, str | None]:
        """A blank one, if there is a fault to tell."""
        path, blank = self.path / MANIFEST, Manifest(identity=uuid.uuid4().hex)
        if not path.exists():
            was_used = self._known.manifest.sequence or files.parts_under(self.records) or any(self._incoming.iterdir())
            return blank, f"{path} is missing" if was_used else None
        try:
            manifest = Manifest.read(path)
        except Damaged as error:
            return blank, str(error)
        return manifest if manifest.format == LEDGER_FORMAT else self._migrated(manifest, blank.identity), None

    def _migrated(self, old: Manifest, identity: str) -> Manifest:
        """Format 1 listed no files, and numbered the incoming ones anew at each start."""
        for path in self._incoming.glob("????????????.arrows"):
            path.rename(Incoming.within(self._incoming, int(path.stem), checksum_of(path)).path)
        sync_folder(self._incoming)
        found = files.parts_under(self.records)
        manifest = replace(
            old,
            format=LEDGER_FORMAT,
            identity=identity,
            sequence=1,
            revision=old.revision + 1,
            parts={part.name: checksum_of(part.path) for part in files.outermost(found)},
            obsolete=tuple(part.name for part in found),
            flushed=min((file.number for file in files.incoming_under(self._incoming)), default=1) - 1,
        )
        manifest.write(self.path / MANIFEST)
        return manifest

    def _lost_since_known(self) -> Iterator[str]:
        known = self._known.manifest
        if known.sequence and known.identity not in ("", self.manifest.identity):
            yield f"{self.path} is another ledger than the one that the checkpoint was made from"
        elif known.sequence > self.manifest.sequence:
            yield f"{self.path} is older than the checkpoint, at write {self.manifest.sequence} of {known.sequence}"
        elif lacking := max(self._known.filed, self._filed) - self.manifest.flushed - len(self.incoming):
            yield f"{self._incoming} lacks {lacking} of its files"
        for part in files.parts_under(self.records):
            if part.name not in self.manifest.parts:
                yield f"{part.path} is not listed in {MANIFEST}"

    def _faults(self) -> Iterator[str]:
        listed = [(part.path, self.manifest.parts[part.name]) for part in self.parts]
        listed += [(file.path, file.checksum) for file in self.incoming]
        listed += [(self.path / carried.name, carried.checksum) for carried in filter(None, [self.manifest.carried])]
        return filter(None, (self.checksums.fault(path, checksum) for path, checksum in listed))


def _summary(faults: Sequence[str]) -> str | None:
    more = len(faults) - _NAMED_FAULTS
    return "; ".join(faults[:_NAMED_FAULTS]) + (f"; and {more} more files" if more > 0 else "") or None
