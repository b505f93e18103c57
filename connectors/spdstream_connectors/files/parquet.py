"""Parquet files, a batch at a time."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from spdstream.data.cells import MAX_FIELDS
from spdstream.data.columns import Coded, Column, as_column
from spdstream.data.limits import Limits
from spdstream.policy.encoding import FieldPath, value_at
from spdstream_connectors.decoding.pairs import KEYS, keyed
from spdstream_connectors.files.arrow_values import python_values
from spdstream_connectors.mapping.cells import Cells
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.layout import table_layout
from spdstream_connectors.mapping.roles import Table
from spdstream_connectors.mapping.surveying import MOST_FIELDS

_ROWS = 1 << 17


def field_paths(fields: pa.Schema | pa.StructType) -> list[FieldPath]:
    return [
        (field.name, *rest)
        for field in fields
        for rest in (field_paths(field.type) if pa.types.is_struct(field.type) else [()])
    ]


def _keyed_paths(parquet: Any) -> list[FieldPath]:
    """A path for each key that any row has in a map, or in a list of keys and values."""
    paths: list[FieldPath] = []
    for field in parquet.schema_arrow:
        is_list = pa.types.is_map(field.type) or pa.types.is_list(field.type) or pa.types.is_large_list(field.type)
        if is_list and pa.types.is_struct(item := field.type.field(0).type) and item.num_fields == 2:
            for batch in parquet.iter_batches(_ROWS, columns=[field.name]) if item[0].name in KEYS else ():
                keys = batch[0].cast(pa.large_list(item)).flatten().field(0).unique().to_pylist()
                paths += [(field.name, key) for key in keys if isinstance(key, str)]
    return list(dict.fromkeys(paths))[:MAX_FIELDS]


def _column(batch: pa.RecordBatch, path: FieldPath, own: list[FieldPath], partition: dict[str, Any]) -> Column:
    if path[0] not in batch.schema.names:
        return Coded([partition[path[0]]], np.zeros(len(batch), np.int64))
    if path not in own:  # a place in a list, or a key in a list of keys and values
        values = python_values(batch[path[0]])
        return as_column([value_at(value if path[1].isdecimal() else keyed(value), path[1:]) for value in values])
    array = batch[path[0]] if len(path) == 1 else pc.struct_field(batch[path[0]], list(path[1:]))
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    array = array.cast(pa.float32()) if pa.types.is_float16(array.type) else array
    kind = array.type
    if not array.null_count and (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        return as_column(python_values(array))
    if pa.types.is_float32(kind):  # through its shortest text, so that 9.99 stays 9.99
        array = array.cast(pa.string()).cast(pa.float64())
    distinct = array.dictionary_encode()
    codes = distinct.indices.cast(pa.int64()).fill_null(len(distinct.dictionary))
    return Coded([*python_values(distinct.dictionary), None], codes.to_numpy())


class _Outside:
    """Reads the fields without a role, in a pass of its own that goes only as far as it is asked to."""

    def __init__(self, parquet: Any, paths: list[FieldPath], own: list[FieldPath], partition: dict[str, Any]) -> None:
        names = list({path[0] for path in paths} & set(parquet.schema_arrow.names))
        self._batches = (batch for batch in parquet.iter_batches(_ROWS // 8, columns=names))
        self._own, self._partition, self._read = own, partition, 0
        self._last: list[pa.RecordBatch] = []

    def __call__(self, first: int, paths: list[FieldPath], rows: np.ndarray) -> dict[FieldPath, Column]:
        rows, parts = first + rows, []
        while True:
            for batch in self._last:
                start = self._read - len(batch)
                parts.append(batch.take(rows[(rows >= start) & (rows < self._read)] - start))
            if self._read > rows[-1]:
                break
            self._last = [next(self._batches)]
            self._read += len(self._last[0])
        taken = pa.Table.from_batches(parts).combine_chunks().to_batches()
        blank = pa.record_batch([pa.nulls(len(rows))], [""])  # for when every field comes from the folders' names
        whole = taken[0] if taken and taken[0].num_columns else blank
        return {path: _column(whole, path, self._own, self._partition) for path in paths}


def parquet_tables(file: IO[bytes], fields: Fields, limits: Limits, partition: dict[str, Any]) -> Iterator[Table]:
    try:
        parquet = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
        own, names = field_paths(parquet.schema_arrow), set(parquet.schema_arrow.names)
        further = [] if fields.names_a_place else _keyed_paths(parquet)
        further += [(key,) for key in partition if key not in names]
        plain = [path for path in own if not any(other[0] == path[0] for other in further)]
        layout, row = table_layout(fields, plain + further), 1
        wanted = None if fields.keeps_rows else list({path[0] for path in layout.paths} & names)
        read_more = _Outside(parquet, layout.outside[:MOST_FIELDS], own, partition)
        for batch in parquet.iter_batches(_ROWS, columns=wanted):
            columns = {path: _column(batch, path, own, partition) for path in layout.paths}
            whole = batch if fields.keeps_rows else None
            yield Table(layout, columns, row + np.arange(len(batch)), Cells(limits), whole, partial(read_more, row - 1))
            row += len(batch)
    except pa.ArrowException as error:
        raise ValueError(f"it cannot be read as Parquet: {error}") from None
