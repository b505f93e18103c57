"""Carries `--cluster` past the ledger, whose records have no room for it. This is for whole logs only."""

from dataclasses import replace

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.limits import Limits
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.roles import RoleReader
from spdstream_connectors.mapping.rows import RowReader
from spdstream_connectors.mapping.ties import instants


class Clusters:
    """Finds a transition's cluster again by its unit and its time."""

    def __init__(self, rows: RowReader, limits: Limits) -> None:
        self._rows, self._limits = rows, limits
        self._parts: list[np.ndarray] = []  # each (2, rows): instants and clusters
        self._sorted = False

    def observe(self, parsed: Parsed) -> None:
        fields = self._rows.fields
        for table in parsed.tables if fields.cluster and fields.joins and not parsed.are_outcomes else ():
            reading = RoleReader(table, fields, self._limits)
            if (times := reading.times(self._rows.dates)) is not None:
                self._parts.append(
                    np.array([instants(reading.keys("episode"), np.round(times * 1e6)), reading.keys("cluster")])
                )
                self._sorted = False

    def applied(self, batch: Batch) -> Batch:
        """With each row's cluster as its unit."""
        if not self._parts or batch.unit is None or batch.time is None:
            return batch
        if not self._sorted:
            whole = np.hstack(self._parts)
            self._parts, self._sorted = [whole[:, np.argsort(whole[0])]], True
        keys, clusters = self._parts[0]
        wanted = instants(batch.unit, np.round(batch.time * 1e6))
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return replace(batch, unit=np.where(keys[places] == wanted, clusters[places], batch.unit), episode=batch.unit)
