"""Has a Spark cluster draw a sample of whole units from Parquet files, and saves it as smaller files of that shape.

The sample is then read like any log, so a flag means the same with and without a cluster.
"""

import os
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlparse

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from spdstream.data.limits import quoted
from spdstream.ledger.overview import share_to_sample
from spdstream.runtime.spark import Session
from spdstream_connectors.files.opening import partition_of
from spdstream_connectors.files.parquet import field_paths
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.layout import table_layout

_FILE, _ROW = "spdstream file", "spdstream row"


class Drawn(NamedTuple):
    """The saved files of decisions and of outcomes, and how many of all the rows of decisions they hold."""

    logs: list[str]
    outcomes: list[str]
    rows: int
    of_rows: int


def draw_sample(
    session: Session, logs: Sequence[str], outcomes: Sequence[str], fields: Fields, rows: int, folder: Path
) -> Drawn:
    """About so many `rows`, by whole clusters or episodes if there are any, and the outcomes of those episodes."""
    from pyspark.sql.connect import functions

    role = "cluster" if fields.cluster else "episode"
    frame, unit = _frame(session, logs), _unit(logs[0], fields, role)
    counts = frame.agg(functions.count("*"), functions.count("*") if unit is None else functions.count_distinct(unit))
    of_rows, units = session.call(counts.first)
    share = share_to_sample(rows, of_rows, units)
    if share < 1:
        drawn_by = functions.concat_ws(":", functions.col(f"`{_FILE}`"), f"`{_ROW}`") if unit is None else unit
        frame = frame.where(functions.pmod(functions.xxhash64(drawn_by), 2**40) < share * 2**40)
    saved, paid = _saved(session, frame, logs, folder / "log"), {}
    if outcomes:
        their_frame, their_unit = _frame(session, outcomes), _unit(outcomes[0], fields.for_outcomes(), "episode")
        if share < 1 and their_unit is not None and (episode := _unit(logs[0], fields, "episode")) is not None:
            episodes = frame.select(episode.alias("spdstream episode"))
            their_frame = their_frame.join(episodes, their_unit == functions.col("`spdstream episode`"), "left_semi")
        paid = _saved(session, their_frame, outcomes, folder / "outcomes")
    if not saved:
        raise ValueError("the log holds no rows")
    return Drawn(list(saved), list(paid), sum(saved.values()), of_rows)


def _frame(session: Session, files: Sequence[str]) -> Any:
    from pyspark.sql.connect.functions import col

    for file in files:
        _schema_of(file)
    where = col("_metadata.file_path").alias(_FILE), col("_metadata.row_index").alias(_ROW)
    return session.parquet(list(map(Path, files))).select("*", *where)


def _schema_of(file: str) -> pa.Schema:
    try:
        return parquet.read_schema(file)
    except (pa.ArrowException, OSError):
        raise ValueError(f"{file} is not a Parquet file, and --spark reads only those") from None


def _unit(file: str, fields: Fields, role: str) -> Any:
    """The role's fields as one text in which 42, 42.0 and "42" are alike, or None if it has no field."""
    from pyspark.sql.connect import functions

    own = field_paths(_schema_of(file))
    paths = table_layout(fields, own + [(key,) for key in partition_of(file) if (key,) not in own]).roles.get(role)
    if absent := [path for path in paths or () if path not in own]:
        raise ValueError(f"--spark samples by {quoted(absent[0][0])}, which must be a column, not a folder's name")
    columns = (functions.col(".".join(f"`{name.replace('`', '``')}`" for name in path)) for path in paths or ())
    texts = [functions.regexp_replace(_as_text(column), r"\.0+$", "") for column in columns]
    return functions.concat_ws(":", *texts) if texts else None


def _as_text(column: Any) -> Any:
    """Spark writes a large float with an exponent."""
    from pyspark.sql.connect import functions

    is_float = functions.typeof(column).isin("double", "float")
    text = column.cast("string")
    return functions.when(is_float, text.try_cast("decimal(38, 6)").cast("string")).otherwise(text)


def _saved(session: Session, frame: Any, files: Sequence[str], folder: Path) -> dict[str, int]:
    """Each file's rows go to a file under the same folders' names. Returns their sizes, in the order of `files`."""
    sources, sizes = {os.path.realpath(file): file for file in files}, dict[str, int]()
    copies = {file: folder / str(place) / os.path.abspath(file).lstrip(os.sep) for place, file in enumerate(files)}
    runs = _by_file(session.tables(frame.orderBy(f"`{_FILE}`", f"`{_ROW}`")))
    for address, tables in groupby(runs, lambda run: run[0]):
        file = sources[unquote(urlparse(address).path)]
        schema = _schema_of(file)
        copies[file].parent.mkdir(parents=True)
        with parquet.ParquetWriter(copies[file], schema) as writer:
            for _, table in tables:
                writer.write_table(table.select(schema.names).cast(schema))
                sizes[file] = sizes.get(file, 0) + len(table)
    return {str(copies[file]): sizes[file] for file in files if file in sizes}


def _by_file(tables: Iterator[pa.Table]) -> Iterator[tuple[str, pa.Table]]:
    for table in tables:
        addresses, starts = np.unique(table[_FILE].to_numpy(), return_index=True)
        for address, start, stop in zip(addresses, starts, [*starts[1:], len(table)], strict=False):
            yield address, table[start:stop]
