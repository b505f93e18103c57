"""Writes a file's rows out again with further columns, in the format that the name asks for."""

import csv
import gzip
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from io import TextIOWrapper
from typing import IO, Any

import msgspec
import pyarrow as pa
import pyarrow.parquet as parquet

from spdstream.data.labels import label_text
from spdstream.deciding.frames import free_name
from spdstream.policy.render.spreadsheet import safe_cell
from spdstream.runtime.storage import replacing
from spdstream_connectors.files.rows import Rows, whole_rows

Write = Callable[[Rows, dict[str, list[Any]]], None]

_JSON = (".jsonl", ".ndjson", ".json")
_UNWRITTEN = (".xlsx", ".xls", ".ods", ".feather", ".arrow", ".avro", ".orc", ".zip", ".zst", ".bz2", ".xz", ".pkl")


@contextmanager
def rows_to(output: str) -> Iterator[Write]:
    """The file appears whole or not at all. Under another name, JSON gives JSON Lines and a table gives CSV."""
    name = output.lower().removesuffix(".gz")
    if name.endswith(_UNWRITTEN):
        raise ValueError(f"{output} cannot be written; name a .parquet, .csv, .tsv, .jsonl or .json file")
    with ExitStack() as stack:
        file: Any = sys.stdout.buffer if output == "-" else stack.enter_context(replacing(output))
        file = stack.enter_context(gzip.GzipFile("", "wb", 3, file)) if name != output.lower() else file
        yield stack.enter_context(_parquet(file) if name.endswith((".parquet", ".pq")) else _text(file, name))


@contextmanager
def _text(file: IO[bytes], name: str) -> Iterator[Write]:
    text, is_array = TextIOWrapper(file, "utf-8", newline=""), name.endswith(".json")
    table = csv.writer(text, lineterminator="\n", delimiter="\t" if name.endswith(".tsv") else ",")
    header: list[str] = []
    written = 0

    def write(rows: Rows, added: dict[str, list[Any]]) -> None:
        nonlocal written
        as_json = name.endswith(_JSON) or (rows.chunk.is_json and not name.endswith((".csv", ".tsv")))
        for (names, cells), further in zip(whole_rows(rows.whole), zip(*added.values(), strict=True), strict=True):
            if as_json:
                record = dict(zip(_with(names, added), [*cells, *further], strict=True))
                text.write(
                    ("," if written else "[") * is_array + msgspec.json.encode(record, enc_hook=str).decode() + "\n"
                )
            else:
                if not written:
                    header[:] = names
                    table.writerow(map(safe_cell, _with(names, added)))
                table.writerow(map(_cell, [*(cells if names == header else _under(header, names, cells)), *further]))
            written += 1

    try:
        yield write
        text.write(("]\n" if written else "[]\n") * is_array)
    finally:
        text.detach()


@contextmanager
def _parquet(file: IO[bytes]) -> Iterator[Write]:
    """A Parquet file's columns keep their types. Those of a CSV file are texts."""
    writers: list[parquet.ParquetWriter] = []

    def write(rows: Rows, added: dict[str, list[Any]]) -> None:
        schema = writers[0].schema if writers else None
        try:
            if isinstance(rows.whole, list):
                records = [dict(zip(names, cells, strict=True)) for names, cells in rows.whole]
                known = (
                    schema.names[: -len(added)] if schema else list(dict.fromkeys(n for one in records for n in one))
                )
                cells = (_under(known, names, own) if names != known else own for names, own in rows.whole)
                table = pa.table(list(map(list, zip(*cells, strict=True))), known)
            else:
                table = pa.Table.from_batches([rows.whole])
            for name, column in zip(_with(table.column_names, added)[-len(added) :], added.values(), strict=True):
                table = table.append_column(name, _array(column, schema.field(name).type if schema else None))
            table = table.cast(schema) if schema else table
        except (pa.ArrowException, OverflowError) as error:
            raise ValueError(f"the rows do not fit one Parquet schema ({error}); write .jsonl instead") from None
        if not writers:
            writers.append(parquet.ParquetWriter(file, table.schema))
        writers[0].write_table(table)

    try:
        yield write
    finally:
        for writer in writers:
            writer.close()


def _array(cells: list[Any], kind: pa.DataType | None) -> pa.Array:
    """Numbers stay numbers. Anything else, such as an action with parts, is its text."""
    kinds = set(map(type, cells))
    if kind != pa.string() and kinds <= {int, float}:
        return pa.array(cells, pa.float64() if float in kinds else pa.int64())
    return pa.array(
        cells if kinds == {str} else [None if cell is None else label_text(cell) for cell in cells], pa.string()
    )


def _with(names: list[str], added: dict[str, Any]) -> list[str]:
    return [*names, *(free_name(name, names) for name in added)]


def _under(header: list[str], names: list[str], cells: list[Any]) -> list[Any]:
    if strange := [name for name in names if name not in header]:
        raise ValueError(f"a later record has the further field {strange[0]!r}; write .jsonl instead")
    return list(map(dict(zip(names, cells, strict=True)).get, header))


def _cell(cell: Any) -> Any:
    return safe_cell(msgspec.json.encode(cell, enc_hook=str).decode() if isinstance(cell, list | dict) else cell)
