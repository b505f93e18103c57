"""Moves what a record's headers say into its value, which is all that the decoder sees."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spdstream.data.columns import Coded, zipped
from spdstream.runtime.compiled import kernel, nonnegative
from spdstream.service.protocols import TOMBSTONE, Values
from spdstream_connectors.decoding.envelopes import NOT_AN_INSERT
from spdstream_connectors.decoding.framing import APICURIO
from spdstream_connectors.decoding.scanner import gather
from spdstream_connectors.kafka.varints import varint
from spdstream_connectors.mapping.texts import coded_spans

_SCHEMA_ID = "__value_schema_id"
_APICURIO_IDS = ("apicurio.value.globalId", "apicurio.value.contentId")
_OPERATION, _DELETED = "__op", "__deleted"
_OLD_KEY = "__debezium.oldkey"  # on the insert with which Debezium tells of a changed primary key
_NAMES = (_SCHEMA_ID, *_APICURIO_IDS, _OPERATION, _DELETED, _OLD_KEY)
_SPELT = Values.of([name.encode() for name in _NAMES])


class _Change(NamedTuple):
    prefix: bytes
    keeps_value: bool = True


def _change(headers: Mapping[str, bytes | None]) -> _Change:
    operation = _word(headers.get(_OPERATION))
    if headers.get(_OLD_KEY) is not None or operation in (b"u", b"d", b"t") or _word(headers.get(_DELETED)) == b"true":
        return _Change(NOT_AN_INSERT, keeps_value=False)
    if not headers.get(_SCHEMA_ID) and any(map(headers.get, _APICURIO_IDS)):
        return _Change(APICURIO)
    return _Change(headers.get(_SCHEMA_ID) or b"")


def _word(header: bytes | None) -> bytes:
    """Connect writes a header bare, as JSON, or as JSON after its schema.

    >>> _word(b"u"), _word(b'"u"'), _word(b'{"schema":{"type":"string"},"payload":"u"}')
    (b'u', b'u', b'u')
    """
    return (header or b"").rpartition(b'"payload":')[2].strip(b'"} ')


def value_with_headers(value: bytes | None, headers: list[tuple[str, bytes | None]]) -> bytes | None:
    """Of two headers with one name the last counts, as serializers append theirs to those that a record came with."""
    if value is None or not headers:
        return value
    prefix, keeps_value = _change(dict(headers))
    return prefix + value if keeps_value else prefix


def values_with_headers(values: Values) -> Values:
    """The same for records as Kafka lays them out, where the headers follow each value in the buffer."""
    spelt, data = np.frombuffer(_SPELT.buffer, np.uint8), np.frombuffer(values.buffer, np.uint8)
    spans = np.zeros((len(_NAMES), 2, len(values)), np.int64)
    seen = _find_last(data, values.starts + values.lengths.clip(0), spelt, _SPELT.starts, _SPELT.lengths, spans)
    if not (names := [name for place, name in enumerate(_NAMES) if seen >> place & 1]):
        return values
    found = zipped([_column(values.buffer, name, *spans[_NAMES.index(name)]) for name in names])
    changes = [_change(dict(zip(names, headers, strict=True))) for headers in found.values]
    if not any(change.prefix for change in changes):
        return values
    prefixes = Values.of([change.prefix for change in changes])
    keeps_value = np.array([change.keeps_value for change in changes])[found.codes]
    is_null = values.lengths == TOMBSTONE
    # Each record becomes two spans: its prefix, which is put after the buffer, and its value.
    starts = np.column_stack([len(values.buffer) + prefixes.starts[found.codes], values.starts])
    sizes = np.column_stack([prefixes.lengths[found.codes], values.lengths * keeps_value]) * ~is_null[:, None]
    edges, joined = np.empty(sizes.size + 1, np.int64), np.empty(sizes.sum(), np.uint8)
    data = np.frombuffer(values.buffer + prefixes.buffer, np.uint8)
    gather(data, starts.ravel(), (starts + sizes).ravel(), edges, joined)
    return Values(joined.tobytes(), edges[:-1:2].copy(), np.where(is_null, TOMBSTONE, sizes.sum(axis=1)))


def _column(buffer: bytes, name: str, starts: np.ndarray, sizes: np.ndarray) -> Coded:
    """Each record's header, or None. Every old key differs, and only its presence matters."""
    sizes = np.where(starts > 0, sizes, -1)
    return coded_spans(buffer, starts, starts + (sizes.clip(max=0) if name == _OLD_KEY else sizes))


@kernel
def _find_last(
    data: np.ndarray,
    heads: np.ndarray,
    names: np.ndarray,
    name_starts: np.ndarray,
    name_sizes: np.ndarray,
    spans: np.ndarray,
) -> int:
    """A record's headers begin at `heads`. Returns a bit for each name that some record has.

    `spans` is (names, 2, records). It gets the start and the size of the last header of each name, with −1 for a null.
    """
    seen = 0
    for record in range(len(heads)):
        count, place = varint(data, heads[record], len(data))
        for _ in range(count):
            name_size, name_start = varint(data, place, len(data))
            if name_start < 0 or not 0 <= name_size <= len(data) - name_start:
                break
            size, place = varint(data, name_start + name_size, len(data))
            if place < 0 or size > len(data) - place:
                break
            for name in range(len(name_sizes)):
                same = name_size == name_sizes[name]
                for offset in range(name_size if same else 0):
                    same &= data[nonnegative(name_start + offset)] == names[nonnegative(name_starts[name] + offset)]
                if same:
                    spans[name, 0, record], spans[name, 1, record] = place, max(size, -1)
                    seen |= 1 << name
            place += max(size, 0)
    return seen
