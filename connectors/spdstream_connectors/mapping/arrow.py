"""Columns as Arrow arrays, with no Python work for each row."""

from typing import Any

import numpy as np
import pyarrow as pa

from spdstream.data.columns import Coded, Column, Problems, converted
from spdstream.data.limits import Limits
from spdstream.data.units import unit_text
from spdstream.runtime.compiled import kernel, nonnegative
from spdstream_connectors.mapping.texts import Texts


def coded_texts(column: Coded) -> pa.Array:
    """Its values are texts or None."""
    present = np.array([value is not None for value in column.values])
    codes = pa.array(column.codes.astype(np.int32), mask=None if present.all() else ~present[column.codes])
    return pa.DictionaryArray.from_arrays(codes, pa.array([value or "" for value in column.values], pa.string()))


def same_text(text: str, size: int) -> pa.Array:
    return coded_texts(Coded([text], np.zeros(size, np.int32)))


def id_texts(column: Column) -> pa.Array:
    """Ids in their one spelling. One that is bad is left empty, because its row has been refused."""
    if isinstance(column, np.ndarray) and column.dtype == np.int64:
        return pa.array(column).cast(pa.string())
    if isinstance(column, Texts) and column.plain_keys(Limits.max_label_bytes).all():
        return texts_of_spans(*column.spans)
    return coded_texts(converted(column, lambda given: None if given is None else unit_text(given), Problems()))


def numbers(values: np.ndarray, kind: Any = np.float64) -> pa.Array:
    """NaN is a missing value."""
    missing = np.isnan(values)
    return pa.array(
        np.where(missing, 0, values).clip(-(2.0**62), 2.0**62).astype(kind) if kind is np.int64 else values,
        mask=missing,
    )


def timestamps(seconds: np.ndarray) -> pa.Array:
    return pa.array(np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64), pa.timestamp("us"), mask=np.isnan(seconds))


def texts_of_spans(data: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> pa.Array:
    offsets = np.append(0, np.cumsum(stops - starts)).astype(np.int32)
    text = np.empty(offsets[-1], np.uint8)
    _copy_spans(data, starts, offsets, text)
    return pa.Array.from_buffers(pa.string(), len(starts), [None, pa.py_buffer(offsets), pa.py_buffer(text)])


@kernel
def _copy_spans(data: np.ndarray, starts: np.ndarray, offsets: np.ndarray, text: np.ndarray) -> None:
    for row, start in enumerate(starts):
        for place in range(offsets[row + 1] - offsets[row]):
            text[nonnegative(offsets[row] + place)] = data[nonnegative(start + place)]
