"""The records and the tables that are derived from them, kept in step. The tables can be thrown away at any time."""

import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

import pyarrow as pa
import pyarrow.parquet as parquet
from msgspec.structs import replace

from spdstream.data.times import zone_named
from spdstream.ledger import parts
from spdstream.ledger.admitting import admitted
from spdstream.ledger.dating import are_dates
from spdstream.ledger.engine import Engine, TablesDamaged
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.reader import Reader, within
from spdstream.ledger.schema import DAY, conformed, start_of
from spdstream.ledger.tables import Tables

Progress = Callable[[float], None]

_TABLES_LAYOUT = 1
_PIECE_ROWS = 300_000
_PIECE_BYTES = 64 << 20
_PATIENCE = 30.0  # seconds that a reader waits for a rebuild


class History:
    """One thread changes it, and any may read. `spark` is a Spark Connect server that sees the same folder.

    `edition` rises whenever rows leave the tables.
    """

    def __init__(self, folder: LedgerFolder, timezone: str = "UTC", spark: str | None = None) -> None:
        self.folder = folder
        self.engine = Engine(folder)
        self.edition = 0
        self.is_wanted = False  # whether somebody has asked to read
        self._timezone = timezone
        self._spark = spark
        self._ready = threading.Event()

    @property
    def is_ready(self) -> bool:
        return self._ready.is_set()

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        """No record leaves meanwhile."""
        self.is_wanted = True
        with self.folder.reading():
            if self._ready.wait(_PATIENCE):
                with self._using() as reader:
                    if self.is_ready:
                        yield reader
                        return
        raise OSError("its tables are being rebuilt; try again shortly")

    def distrust(self) -> None:
        """Nobody reads until `prepare` has checked the tables again."""
        self._ready.clear()

    def prepare(self, progress: Progress = lambda share: None) -> None:
        """Take up the stored tables if they are of these very records, and otherwise rebuild them."""
        if self.is_ready:
            return
        self.folder.check()
        self.engine.close()
        with suppress(TablesDamaged), self._changing() as (reader, tables):
            if reader.rows("FROM duckdb_views WHERE view_name = 'stamp'") and reader.value("FROM stamp") == self._stamp:
                tables.remove(f"flush > {self.folder.manifest.flushed}")  # their records are still in `incoming`
                if reader.value("SELECT count(*) FROM events") == self._count_stored():
                    self._ready.set()
        self.edition += 1
        if not self.is_ready:
            self.rebuild(progress)

    def rebuild(self, progress: Progress = lambda share: None) -> None:
        self._ready.clear()
        self.edition += 1
        self.engine.close(discard=True)
        self.folder.check()
        with self._changing() as (reader, tables):
            tables.create()
        records, done = self._count_stored(), 0
        for piece in _gathered(self._joined_on_spark() if self._spark and records else parts.pieces(self.folder.parts)):
            with self._changing() as (reader, tables):
                tables.add(piece, self.folder.manifest.flushed, are_joined=bool(self._spark))
            progress((done := done + len(piece)) / records)
        with self._changing() as (reader, tables):
            reader.run(f"CREATE VIEW stamp AS SELECT '{self._stamp}'")
        self._ready.set()
        self._reconsider_midnights()
        self.prepare(progress)

    def flush(self) -> None:
        """Take in the oldest incoming files. The tables come first, as `prepare` can take rows out of them again."""
        folder, tables = self.folder, list[pa.Table]()
        folder.check()
        for file in folder.incoming:
            number = file.number
            tables += map(conformed, file.tables())
            if _is_full(tables):
                break
        with self._changing() as (reader, derived):
            records, counts = admitted(reader, pa.concat_tables(tables), folder.manifest)
            drafts = parts.drafted(folder, records)
            derived.add(records, number)
        with self._or_out_of_step():
            folder.commit(drafts, (), flushed=number, **counts)
        self._reconsider_midnights()

    def drop(self, days: Collection[str], **changes: Any) -> bool:
        """False if a reader is in the way. `changes` to the manifest take effect with it."""
        if not self.folder.commit([], [part for part in self.folder.parts if part.day in days], patience=0, **changes):
            return False
        self.edition += 1
        with self._or_out_of_step():
            for day in days if self.is_ready else ():
                with self._changing() as (_, tables):
                    tables.remove(within("time", [(start_of(day), start_of(day) + DAY)]))
        return True

    @property
    def _stamp(self) -> str:
        manifest = self.folder.manifest
        settings = (_TABLES_LAYOUT, version("duckdb"), manifest.identity, self._timezone, manifest.midnights_are_dates)
        return repr(settings).encode().hex()

    def _count_stored(self) -> int:
        return sum(parquet.read_metadata(part.path).num_rows for part in self.folder.parts)

    def _reconsider_midnights(self) -> None:
        counts = (f"coalesce(sum({kind}{at}), 0)" for kind in ("outcomes", "decisions") for at in ("", "_at_midnight"))
        with self._using() as reader:
            found = are_dates(*reader.rows(f"SELECT {', '.join(counts)} FROM days")[0])
        if found != self.folder.manifest.midnights_are_dates:
            self.folder.amend(lambda now: replace(now, midnights_are_dates=found, revision=now.revision + 1))
            self.distrust()

    def _joined_on_spark(self) -> Iterator[pa.Table]:
        from spdstream.ledger.spark_join import joined_on_spark

        assert self._spark is not None
        dates = self.folder.manifest.midnights_are_dates
        return joined_on_spark(self._spark, self.folder.parts, zone_named(self._timezone), dates, self.engine.stopped)

    @contextmanager
    def _changing(self) -> Iterator[tuple[Reader, Tables]]:
        """In one transaction."""
        with self._using() as reader:
            reader.run("BEGIN")
            yield reader, Tables(reader, zone_named(self._timezone), self.folder.manifest.midnights_are_dates)
            reader.run("COMMIT")

    @contextmanager
    def _using(self) -> Iterator[Reader]:
        with self._or_out_of_step(TablesDamaged), self.engine.reading() as reader:
            yield reader

    @contextmanager
    def _or_out_of_step(self, kind: type[Exception] = Exception) -> Iterator[None]:
        try:
            yield
        except kind:
            self._ready.clear()
            raise


def _is_full(tables: list[pa.Table]) -> bool:
    return sum(map(len, tables)) >= _PIECE_ROWS or sum(table.nbytes for table in tables) >= _PIECE_BYTES


def _gathered(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held: list[pa.Table] = []
    for table in tables:
        held.append(table)
        if _is_full(held):
            yield pa.concat_tables(held)
            held = []
    if held:
        yield pa.concat_tables(held)
