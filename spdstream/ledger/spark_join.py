"""Joins all the records at once on a Spark cluster, by the queries of `joining.py` as sqlglot translates them."""

import threading
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from typing import Any

import pyarrow as pa
import sqlglot
from sqlglot import exp

from spdstream.ledger import joining
from spdstream.ledger.dating import QUARTER_HOUR, midnights
from spdstream.ledger.files import Part
from spdstream.ledger.schema import SCHEMA
from spdstream.ledger.tables import LINKS, PLACES
from spdstream.runtime.spark import session

# In Spark's SQL, with `x` for the argument.
_FUNCTIONS = {
    "key_of": "CAST(conv(left(md5(x), 15), 16, 10) AS BIGINT)",
    "hash": "xxhash64(x)",
    "fsum": "sum(x)",
    "epoch_us": "unix_micros(x)",
    "strlen": "octet_length(x)",
}
_SECONDS = "epoch_us(time) / CAST(1e6 AS DOUBLE)"
QUARTERS = f"SELECT DISTINCT {_SECONDS} AS moment FROM stored WHERE epoch_us(time) % {QUARTER_HOUR * 10**6} = 0"


def joined_on_spark(
    url: str, parts: Sequence[Part], zone: tzinfo, midnights_are_dates: bool, stopped: threading.Event
) -> Iterator[pa.Table]:
    """The records in the order of time, each with the columns that the join fills in."""
    from pyspark.sql.pandas.types import from_arrow_schema

    with session(url, stopped) as own:

        def tables(query: str) -> Iterator[pa.Table]:
            return own.tables(own.call(lambda: own.spark.sql(for_spark(query))))

        types = from_arrow_schema(SCHEMA, prefer_timestamp_ntz=False)
        own.call(lambda: own.parquet([part.path for part in parts], types).createOrReplaceTempView("stored"))
        days = midnights(pa.concat_tables(tables(QUARTERS))["moment"].to_numpy(), zone)
        own.call(
            lambda: own.spark.createDataFrame(days, from_arrow_schema(days.schema)).createOrReplaceTempView("midnights")
        )
        yield from filter(len, tables(whole_join(midnights_are_dates)))


def whole_join(midnights_are_dates: bool) -> str:
    others = ", ".join(name for name in SCHEMA.names if name not in ("time", *LINKS, *PLACES))
    step = ", ".join(name for name in LINKS if name not in ("reward", "done"))
    payment = ", ".join(name for name in PLACES if name != "action")
    return f"""
        WITH decisions AS (
            SELECT {others}, action, time AS stamp, {_SECONDS} AS time, {joining.OF_A_STEP}, {joining.NAMES}
            FROM stored WHERE kind <> 'outcome'
        ),
        outcomes AS (
            SELECT {others}, reward, done, time AS stamp, {_SECONDS} AS time, {joining.NAMES},
                coalesce(CASE WHEN dated OR {midnights_are_dates} THEN day_end END, {_SECONDS}) AS reach
            FROM stored LEFT JOIN midnights ON midnight = {_SECONDS} WHERE kind = 'outcome'
        ),
        steps AS (SELECT * FROM {joining.with_links(joining.with_conflicts("decisions"))}),
        payments AS (SELECT * FROM {joining.with_places("outcomes", "steps")})
        SELECT {others}, stamp AS time, action, coalesce(reward, 0) AS reward, coalesce(done, false) AS done,
            {step}, {_blanks(payment)}
        FROM steps LEFT JOIN {joining.sums("payments")} AS paid ON paid.step = steps.id
        UNION ALL SELECT {others}, stamp, action, reward, done, {_blanks(step)}, {payment} FROM payments
        ORDER BY time"""


def for_spark(query: str) -> str:
    """
    >>> for_spark("SELECT fsum(reward) FROM payments")
    'SELECT SUM(`reward`) FROM `payments`'
    """
    tree = sqlglot.parse_one(query, "duckdb")
    for call in reversed(list(tree.find_all(exp.Anonymous))):
        if body := _FUNCTIONS.get(call.name.lower()):
            call.replace(_applied(body, call.expressions[0]))
    return tree.sql("spark", identify=True, unsupported_level=sqlglot.ErrorLevel.RAISE)


def _applied(body: str, argument: Any) -> Any:
    tree: Any = sqlglot.parse_one(body, "spark")
    return tree.transform(lambda node: argument.copy() if isinstance(node, exp.Column) else node)


def _blanks(names: str) -> str:
    return ", ".join(f"NULL AS {name}" for name in names.split(", "))
