"""A connection to DuckDB. Users' text reaches a query only as a parameter.

Beside SQL's own, a query may call these functions:

    in_void(t)               whether a time lies in a void of any kind
    point_of(text)           as in `deciding/arms.py`
    key_of(text)             a hash of 60 bits, which is the same on Spark
"""

import glob
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.ledger.manifest import Void

_KEYS = 2**64


class Keys(NamedTuple):
    """The units whose keys lie from `low` to `high`. Keys are hashes, so these are a random sample."""

    low: int
    high: int

    @classmethod
    def buckets(cls, count: int) -> list["Keys"]:
        edges = [_KEYS * place // count - _KEYS // 2 for place in range(count + 1)]
        return [cls(edges[place], edges[place + 1] - 1) for place in range(count)]


class Reader:
    def __init__(self, connection: Any, voids: Sequence[Void] = ()) -> None:
        self.connection = connection
        self.voids = voids
        self.run(
            f"""CREATE TEMP MACRO in_void(t) AS {within("t", [(void.since, void.until) for void in voids])};
            CREATE TEMP MACRO point_of(text) AS (('0x' || left(sha256(text), 16))::UBIGINT >> 11) / 2 ** 53;
            CREATE TEMP MACRO key_of(text) AS ('0x' || left(md5(text), 15))::BIGINT"""
        )

    def add_files(self, name: str, files: Sequence[Path]) -> None:
        # No pattern with a backslash matches in DuckDB, which then takes the text as it stands.
        patterns = [path if "\\" in path else glob.escape(path) for path in map(str, files)]
        relation = self.connection.read_parquet(patterns, hive_partitioning=False, union_by_name=True)
        self.connection.register(name, relation)

    def add_table(self, name: str, table: pa.Table) -> None:
        self.connection.register(name, table)

    def run(self, statement: str, **parameters: Any) -> None:
        self.connection.execute(statement, parameters)

    def rows(self, query: str, **parameters: Any) -> list[tuple[Any, ...]]:
        return self.connection.execute(query, parameters).fetchall()

    def value(self, query: str, **parameters: Any) -> Any:
        return self.rows(query, **parameters)[0][0]

    def table(self, query: str, **parameters: Any) -> pa.Table:
        return self.connection.sql(query, params=parameters).to_arrow_table()

    def arrays(self, query: str, **parameters: Any) -> dict[str, np.ndarray]:
        """A missing float is NaN. No other column may have gaps."""
        columns = self.connection.execute(query, parameters).fetchnumpy()
        return {name: np.ma.filled(c, np.nan) if c.dtype.kind == "f" else np.asarray(c) for name, c in columns.items()}

    def batches(self, query: str, rows: int, **parameters: Any) -> Iterator[pa.RecordBatch]:
        """Of at most so many rows. No other query may run on this reader meanwhile."""
        return iter(self.connection.sql(query, params=parameters).to_arrow_reader(rows))


def within(column: str, stretches: Sequence[tuple[float, float]]) -> str:
    """SQL for whether a time lies in any of these stretches, each without its end."""
    tests = (f"({column} >= {since:.17e} AND {column} < {until:.17e})" for since, until in stretches)
    return f"({' OR '.join(tests) or 'false'})"
