"""Runs SQL on the ledger: in DuckDB, on one core and under a memory limit, or else on a Spark cluster."""

import glob
import shutil
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from spdstream.ledger.files import Part
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.manifest import Void
from spdstream.ledger.reader import RECORDS, Reader, within
from spdstream.ledger.schema import SCHEMA
from spdstream.runtime.background import Stopped

_MEMORY_LIMIT = "250MB"
_CORE_SHARE = 1 / 3
_BURST_SECONDS = 10.0
_KEYS = 2**64


class Pacer:
    """A token bucket: beyond a burst, the work under it takes a third of one core."""

    def __init__(self) -> None:
        self.stopped = threading.Event()
        self._lock = threading.Lock()
        self._credit, self._counted_at = _BURST_SECONDS, time.monotonic()

    @contextmanager
    def paced(self) -> Iterator[None]:
        if self.stopped.wait(max(-self._charged(0), 0) / _CORE_SHARE):
            raise Stopped
        began = time.thread_time()
        try:
            yield
        finally:
            self._charged(time.thread_time() - began)

    def _charged(self, seconds: float) -> float:
        with self._lock:
            now = time.monotonic()
            earned, self._counted_at = (now - self._counted_at) * _CORE_SHARE, now
            self._credit = min(self._credit + earned, _BURST_SECONDS) - seconds
            return self._credit


class Keys(NamedTuple):
    """The units whose keys lie from `low` to `high`. Keys are hashes, so these are a random sample."""

    low: int = -_KEYS // 2
    high: int = _KEYS // 2 - 1

    @classmethod
    def sample(cls, share: float) -> "Keys":
        return cls(high=min(int(share * _KEYS), _KEYS) - _KEYS // 2 - 1)

    @classmethod
    def buckets(cls, count: int) -> list["Keys"]:
        edges = [_KEYS * place // count - _KEYS // 2 for place in range(count + 1)]
        return [cls(edges[place], edges[place + 1] - 1) for place in range(count)]

    @property
    def share(self) -> float:
        return (self.high - self.low + 1) / _KEYS


class DuckReader(Reader):
    def __init__(self, connection: Any, parts: Sequence[Part], voids: Sequence[Void], pacer: Pacer) -> None:
        self.voids, self._connection, self._pacer = voids, connection, pacer
        self.add_view("stored", [part.path for part in parts], SCHEMA)
        connection.execute(
            f"""CREATE MACRO in_void(t) AS {within("t", [(void.since, void.until) for void in voids])};
            CREATE MACRO point_of(text) AS (('0x' || left(sha256(text), 16))::UBIGINT >> 11) / 2 ** 53;
            CREATE MACRO json_text(text, path) AS text::JSON ->> path;
            CREATE VIEW records AS {RECORDS}"""
        )

    def add_view(self, name: str, files: Sequence[Path], schema: pa.Schema) -> None:
        if not files:
            return self.add_table(name, schema.empty_table())
        # No pattern with a backslash matches in DuckDB, which then takes the text as it stands.
        patterns = [name if "\\" in name else glob.escape(name) for name in map(str, files)]
        self._connection.read_parquet(patterns, hive_partitioning=False).create_view(name)
        return None

    def add_table(self, name: str, table: pa.Table) -> None:
        self._connection.register(name, table)

    def json_path(self, names: Sequence[str]) -> str:
        return "$" + "".join(f".{msgspec.json.encode(name).decode()}" for name in names)

    def rows(self, query: str, **parameters: Any) -> list[tuple[Any, ...]]:
        with self._pacer.paced():
            return self._connection.execute(query, parameters).fetchall()

    def table(self, query: str, **parameters: Any) -> pa.Table:
        with self._pacer.paced():
            return self._connection.sql(query, params=parameters).to_arrow_table()

    def arrays(self, query: str, **parameters: Any) -> dict[str, np.ndarray]:
        with self._pacer.paced():
            columns = self._connection.execute(query, parameters).fetchnumpy()
        return {name: np.ma.filled(c, np.nan) if c.dtype.kind == "f" else np.asarray(c) for name, c in columns.items()}

    def batches(self, query: str, rows: int, **parameters: Any) -> Iterator[pa.RecordBatch]:
        with self._pacer.paced():
            stream = iter(self._connection.sql(query, params=parameters).to_arrow_reader(rows))
        while True:
            with self._pacer.paced():
                batch = next(stream, None)
            if batch is None:
                return
            yield batch


class Engine:
    """`spark` is the address of a Spark Connect server that sees the same folder."""

    def __init__(self, folder: LedgerFolder, spark: str | None = None) -> None:
        self.folder, self.pacer, self._spark = folder, Pacer(), spark
        self._connections: set[Any] = set()

    @contextmanager
    def studying(self) -> Iterator[Reader]:
        """For queries over the whole ledger. All others stay here, so that records are kept while a cluster is away."""
        if self._spark is None:
            with self.reading() as reader:
                yield reader
            return
        from spdstream.ledger.spark_reader import SparkReader
        from spdstream.runtime.spark import session

        with self.folder.reading() as parts, session(self._spark, self.pacer.stopped) as spark:
            yield SparkReader(spark, parts, self.folder.notes.voids)

    @contextmanager
    def reading(self, hurried: bool = False) -> Iterator[DuckReader]:
        """For a `hurried` reader somebody waits, so it is not held back by the work in the background."""
        import duckdb  # a service that never decides need not load it

        spill = self.folder.scratch / uuid.uuid4().hex
        self.folder.scratch.mkdir(0o700, exist_ok=True)
        settings: dict[str, Any] = {
            "threads": 1,
            "memory_limit": _MEMORY_LIMIT,
            "temp_directory": str(spill),
            "autoinstall_known_extensions": False,
        }
        with self.folder.reading() as parts, duckdb.connect(config=settings) as connection:
            self._connections.add(connection)
            try:
                connection.execute("SET enable_progress_bar = false; SET enable_external_file_cache = false")
                yield DuckReader(connection, parts, self.folder.notes.voids, Pacer() if hurried else self.pacer)
            except duckdb.InterruptException:
                raise Stopped from None
            finally:
                self._connections.discard(connection)
        shutil.rmtree(spill, ignore_errors=True)

    def stop(self) -> None:
        self.pacer.stopped.set()
        for connection in list(self._connections):
            connection.interrupt()
