"""Runs the ledger's queries on Spark, as sqlglot translates them."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import pyarrow as pa
import sqlglot
from sqlglot import exp

from spdstream.data.limits import quoted
from spdstream.ledger.files import Part
from spdstream.ledger.manifest import Void
from spdstream.ledger.reader import RECORDS, Reader, within
from spdstream.ledger.schema import SCHEMA
from spdstream.runtime.spark import Session

# In Spark's SQL, with `x` and `y` for the arguments.
_FUNCTIONS = {
    "point_of": "shiftrightunsigned(CAST(conv(left(sha2(x, 256), 16), 16, -10) AS BIGINT), 11) / pow(2, 53)",
    "json_text": "get_json_object(x, y)",
    "fsum": "sum(x)",
    "epoch_us": "unix_micros(x)",
    "json_keys": "json_object_keys(x)",
}


class SparkReader(Reader):
    def __init__(self, session: Session, parts: Sequence[Part], voids: Sequence[Void]) -> None:
        self._session, self.voids = session, voids
        self.add_view("stored", [part.path for part in parts], SCHEMA)
        session.call(lambda: self._frame(RECORDS, {}).createOrReplaceTempView("records"))

    def add_view(self, name: str, files: Sequence[Path], schema: pa.Schema) -> None:
        from pyspark.sql.pandas.types import from_arrow_schema

        session, types = self._session, from_arrow_schema(schema, prefer_timestamp_ntz=False)

        def frame() -> Any:
            return session.parquet(files, types) if files else session.spark.createDataFrame([], types)

        session.call(lambda: frame().createOrReplaceTempView(name))

    def json_path(self, names: Sequence[str]) -> str:
        if odd := [name for name in names if {"'", "?"} & set(name)]:
            raise ValueError(f"Spark cannot find a field whose name has ' or ?, as {quoted(odd[0])} has")
        return "$" + "".join(f"['{name}']" for name in names)

    def table(self, query: str, **parameters: Any) -> pa.Table:
        return pa.concat_tables(self._tables(query, parameters))

    def batches(self, query: str, rows: int, **parameters: Any) -> Iterator[pa.RecordBatch]:
        return (batch for table in self._tables(query, parameters) if len(table) for batch in table.to_batches(rows))

    def _tables(self, query: str, parameters: dict[str, Any]) -> Iterator[pa.Table]:
        return self._session.tables(self._session.call(lambda: self._frame(query, parameters)))

    def _frame(self, query: str, parameters: dict[str, Any]) -> Any:
        voids = within("x", [(void.since, void.until) for void in self.voids])
        return self._session.spark.sql(for_spark(query, voids), parameters or None)


@lru_cache(64)
def for_spark(query: str, in_void: str) -> str:
    """
    >>> for_spark("SELECT count(*) FILTER (in_void(time)) FROM records WHERE unit = $unit", "x < 5")
    'SELECT COUNT(*) FILTER(WHERE (`time` < 5)) FROM `records` WHERE `unit` = :unit'
    """
    functions = _FUNCTIONS | {"in_void": in_void}
    tree = sqlglot.parse_one(query, "duckdb")
    for common_table in tree.find_all(exp.CTE):
        common_table.set("materialized", None)  # a hint that Spark lacks
    for call in reversed(list(tree.find_all(exp.Anonymous))):
        if body := functions.get(call.name.lower()):
            call.replace(_applied(body, call.expressions))
    return tree.sql("spark", identify=True, unsupported_level=sqlglot.ErrorLevel.RAISE)


def _applied(body: str, arguments: list[Any]) -> Any:
    by_name = dict(zip("xy", arguments, strict=False))
    tree: Any = sqlglot.parse_one(body, "spark")
    tree = tree.transform(lambda node: by_name[node.name].copy() if isinstance(node, exp.Column) else node)
    return tree if isinstance(tree, exp.Func) else exp.paren(tree)
