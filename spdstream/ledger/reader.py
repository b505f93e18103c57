"""What the ledger's queries run on. Each has one text, in DuckDB's SQL, with users' text only as parameters.

The view `stored` is the files, and `records` has their times in seconds. Every engine supplies three functions:

    in_void(t)               whether a time lies in a void of any kind
    point_of(text)           as in `deciding/arms.py`
    json_text(json, path)    a member as text
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from spdstream.ledger.manifest import Void

RECORDS = """
    SELECT * EXCLUDE (time, arrived), epoch_us(time) / 1e6 AS time, epoch_us(arrived) / 1e6 AS arrived,
        kind <> 'outcome' AS decides
    FROM stored"""


class Reader(ABC):
    """The ledger at one moment."""

    voids: Sequence[Void]

    @abstractmethod
    def add_view(self, name: str, files: Sequence[Path], schema: pa.Schema) -> None:
        """Of Parquet files, of which there may be none."""

    @abstractmethod
    def json_path(self, names: Sequence[str]) -> str:
        """Of a nested member, for `json_text`."""

    @abstractmethod
    def table(self, query: str, **parameters: Any) -> pa.Table: ...

    @abstractmethod
    def batches(self, query: str, rows: int, **parameters: Any) -> Iterator[pa.RecordBatch]:
        """Of at most so many rows. No other query may run on this reader meanwhile."""

    def rows(self, query: str, **parameters: Any) -> list[tuple[Any, ...]]:
        return list(zip(*(column.to_pylist() for column in self.table(query, **parameters).columns), strict=True))

    def arrays(self, query: str, **parameters: Any) -> dict[str, np.ndarray]:
        """A missing float is NaN. No other column may have gaps."""
        table = self.table(query, **parameters)
        return {name: table[name].to_numpy() for name in table.column_names}


def within(column: str, stretches: Sequence[tuple[float, float]]) -> str:
    """SQL for whether a time lies in any of these stretches, each without its end."""
    tests = (f"({column} >= {since:.17e} AND {column} < {until:.17e})" for since, until in stretches)
    return f"({' OR '.join(tests) or 'false'})"
