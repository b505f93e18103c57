"""Runs SQL on the ledger, in DuckDB: on one core, under a memory limit, and with users' text only as parameters."""

import glob
import shutil
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.ledger.folder import LedgerFolder, Part, Void
from spdstream.ledger.schema import SCHEMA

_MEMORY_LIMIT = "400MB"
_CORE_SHARE = 1 / 3
_BURST_SECONDS = 10.0
_KEYS = 2**64


class Stopped(Exception):
    """The service is stopping, so the work is given up."""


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


class Reader:
    """The ledger at one moment. The view `stored` is the files, and `records` has their times in seconds.

    `in_void(t)` says whether a time lies in a void of any kind.
    """

    def __init__(self, connection: Any, parts: Sequence[Part], voids: Sequence[Void], pacer: Pacer) -> None:
        self.parts, self.voids, self._connection, self._pacer = parts, voids, connection, pacer
        self.register("stored", [str(part.path) for part in parts] or SCHEMA.empty_table())
        connection.execute(f"CREATE MACRO in_void(t) AS {within('t', [(v.since, v.until) for v in voids])}")
        connection.execute(
            """CREATE VIEW records AS
            SELECT * REPLACE (epoch_us(time) / 1e6 AS time, epoch_us(arrived) / 1e6 AS arrived),
                kind = 'decision' AS decides
            FROM stored"""
        )

    def register(self, name: str, rows: pa.Table | list[str]) -> None:
        """A view of a table, or of Parquet files."""
        if isinstance(rows, list):
            self._connection.read_parquet(list(map(glob.escape, rows)), hive_partitioning=False).create_view(name)
        else:
            self._connection.register(name, rows)

    def rows(self, query: str, **parameters: Any) -> list[tuple[Any, ...]]:
        with self._pacer.paced():
            return self._connection.execute(query, parameters).fetchall()

    def table(self, query: str, **parameters: Any) -> pa.Table:
        with self._pacer.paced():
            return self._connection.sql(query, params=parameters).to_arrow_table()

    def arrays(self, query: str, **parameters: Any) -> dict[str, np.ndarray]:
        """A missing float is NaN. No other column may have gaps."""
        with self._pacer.paced():
            columns = self._connection.execute(query, parameters).fetchnumpy()
        return {name: np.ma.filled(c, np.nan) if c.dtype.kind == "f" else np.asarray(c) for name, c in columns.items()}

    def batches(self, query: str, rows: int, **parameters: Any) -> Iterator[pa.RecordBatch]:
        """No other query may run on this reader meanwhile."""
        with self._pacer.paced():
            stream = iter(self._connection.sql(query, params=parameters).to_arrow_reader(rows))
        while True:
            with self._pacer.paced():
                batch = next(stream, None)
            if batch is None:
                return
            yield batch


class Engine:
    def __init__(self, folder: LedgerFolder) -> None:
        self.folder, self.pacer = folder, Pacer()
        self._connections: set[Any] = set()

    @contextmanager
    def reading(self, hurried: bool = False) -> Iterator[Reader]:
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
                yield Reader(connection, parts, self.folder.notes.voids, Pacer() if hurried else self.pacer)
            except duckdb.InterruptException:
                raise Stopped from None
            finally:
                self._connections.discard(connection)
        shutil.rmtree(spill, ignore_errors=True)

    def stop(self) -> None:
        self.pacer.stopped.set()
        for connection in list(self._connections):
            connection.interrupt()


def within(column: str, stretches: Sequence[tuple[float, float]]) -> str:
    """SQL for whether a time lies in any of these stretches, each without its end."""
    tests = (f"({column} >= {since:.17e} AND {column} < {until:.17e})" for since, until in stretches)
    return f"({' OR '.join(tests) or 'false'})"
