"""Gathers decisions and outcomes as they are read, and hands them to the ledger before any checkpoint passes them."""

import time
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.schema import as_records
from spdstream.service.protocols import Events, TopicPartition, Unavailable
from spdstream.service.recent import RecentRecords

_MOST_WAITING = 200_000  # records
_MOST_BYTES = 32 << 20


class WriteBuffer:
    """If there is a store of `recent` records, that gets them at once."""

    def __init__(self, folder: LedgerFolder, recent: RecentRecords | None = None) -> None:
        self.folder, self.recent = folder, recent
        self._tables: list[pa.Table] = []
        self.waiting = self._bytes = 0
        self.flushed_at = -np.inf

    def add(self, facts: Sequence[Events], stream: TopicPartition, offsets: np.ndarray) -> None:
        """Raises `Unavailable` having kept none."""
        arrived, tables = int(time.time()) * 1_000_000, []
        for part in facts:
            # The rows of one record are told apart by their sources.
            places = (part.order - (part.origin << 24)).astype(np.int32)
            sources = [stream.name, *(f"{stream.name} row {place}" for place in range(1, places.max(initial=0) + 1))]
            provenance = {
                "arrived": pa.array(np.full(len(places), arrived), pa.timestamp("us")),
                "source": pa.DictionaryArray.from_arrays(pa.array(places), pa.array(sources)),
                "position": pa.array(offsets[part.origin], pa.int64()),
            }
            tables.append(as_records(len(places), part.columns | provenance))
        if self.recent and tables:
            self.recent.add(tables)
        self._tables += tables
        self.waiting += sum(map(len, tables))
        self._bytes += sum(table.nbytes for table in tables)

    def make_room(self) -> None:
        if self.folder.damage:  # they wait at their source, as the ledger may be replaced by a backup
            raise Unavailable("the ledger is damaged")
        if self.waiting > _MOST_WAITING or self._bytes > _MOST_BYTES:
            self.flush()

    def flush(self) -> None:
        """Raises `OSError`, and keeps them all, if they cannot be written."""
        if self._tables:
            self.flushed_at = time.monotonic()
            self.folder.add_incoming(self._tables)
            self._tables, self.waiting, self._bytes = [], 0, 0
