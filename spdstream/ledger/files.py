"""The names of the ledger's files, and whether they still hold what was written.

A part is `records/DAY/A-B.parquet`, where A to B are the numbers of the flushes that it holds. An incoming file is
`incoming/NUMBER.CHECKSUM.arrows`.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from spdstream.ledger.manifest import checksum_of


class Part(NamedTuple):
    day: str
    first: int
    last: int
    path: Path
    size: int = 0

    @classmethod
    def at(cls, path: Path) -> "Part":
        first, last = map(int, path.stem.split("-"))
        return cls(path.parent.name, first, last, path, path.stat().st_size if path.exists() else 0)

    @property
    def name(self) -> str:
        return f"{self.day}/{self.first:09}-{self.last:09}.parquet"


class Incoming(NamedTuple):
    number: int
    checksum: int
    path: Path

    @classmethod
    def within(cls, folder: Path, number: int, checksum: int) -> "Incoming":
        return cls(number, checksum, folder / f"{number:012}.{checksum}.arrows")

    def tables(self) -> list[pa.Table]:
        source, tables = pa.BufferReader(self.path.read_bytes()), []
        while source.tell() < source.size():
            tables.append(pa.ipc.open_stream(source, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all())
        return tables


def parts_under(records: Path) -> list[Part]:
    return sorted(map(Part.at, records.glob("*/[0-9]*-[0-9]*.parquet")))


def incoming_under(folder: Path) -> list[Incoming]:
    paths = folder.glob("[0-9]*.[0-9]*.arrows")
    return sorted(Incoming.within(folder, *map(int, path.stem.split("."))) for path in paths)


def outermost(parts: Iterable[Part]) -> list[Part]:
    """Without those that lie within another, and so were merged into it."""
    kept: list[Part] = []
    for part in sorted(parts, key=lambda part: (part.day, part.first, -part.last)):
        if not (kept and kept[-1].day == part.day and part.last <= kept[-1].last):
            kept.append(part)
    return kept


def encoded(tables: Sequence[pa.Table]) -> pa.Buffer:
    """Arrow's own format is the quickest to write."""
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    for table in tables:  # each is a stream of its own, as their encodings differ
        with pa.ipc.new_stream(sink, table.schema, options=options) as stream:
            stream.write_table(table)
    return sink.getvalue()


class Checksums:
    """Remembers each file's checksum until the file system says that the file has changed."""

    def __init__(self) -> None:
        self._known: dict[Path, tuple[tuple[int, ...], int]] = {}

    def fault(self, path: Path, expected: int) -> str | None:
        try:
            status = path.stat()
            stamp = (status.st_ino, status.st_size, status.st_ctime_ns)
            if path not in self._known or self._known[path][0] != stamp:
                self._known[path] = (stamp, checksum_of(path))
        except FileNotFoundError:
            return f"{path} is missing"
        except OSError as error:
            return f"{path} cannot be read ({error.strerror})"
        return None if self._known[path][1] == expected else f"{path} does not match its checksum"

    def forget(self, paths: Iterable[Path]) -> None:
        for path in paths:
            self._known.pop(path, None)
