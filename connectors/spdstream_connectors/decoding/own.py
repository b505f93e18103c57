"""Picks out the records that `decide` and `outcome` write, and lays them out in columns."""

import re
from collections.abc import Iterable
from functools import partial
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from spdstream.data.columns import Coded, Column, Problems, column_of_values, converted
from spdstream.data.limits import Refused
from spdstream.deciding.records import TAG, DecisionRecord, OutcomeRecord, decode_record
from spdstream.service.protocols import Values
from spdstream_connectors.decoding.envelopes import parse_json
from spdstream_connectors.decoding.formats import WORTH_A_SCAN, Wanted
from spdstream_connectors.decoding.json_format import Json
from spdstream_connectors.decoding.members import member_texts
from spdstream_connectors.mapping.own_records import OwnTable

MARK = f'"{TAG}"'.encode()
_TAGGED = re.compile(MARK + rb'\s*:\s*"(?:decision|outcome)"')
_FIELDS = {kind: msgspec.structs.fields(kind) for kind in (DecisionRecord, OutcomeRecord)}
_SAMPLES = 12


def take_own_records(
    values: Values, pending: np.ndarray, problems: Problems, features: tuple[str, ...], scans: bool
) -> list[OwnTable]:
    """They are pending no more."""
    if not pending.any() or MARK not in values.buffer:
        return []
    tables: list[OwnTable] = []
    for attempt in range(_SAMPLES * scans):
        if len(left := np.flatnonzero(pending)) >= WORTH_A_SCAN:
            tables += filter(None, [_like(values[left[attempt]], values, pending, features)])
    found: dict[Any, dict[int, Any]] = {}
    for record, value in zip((left := np.flatnonzero(pending)).tolist(), values.each(left), strict=True):
        if _TAGGED.search(value):
            pending[record] = False
            try:
                own = decode_record(value)
                found.setdefault(type(own), {})[record] = own
            except Refused as error:
                problems.setdefault(record, error.with_traceback(None))
    for kind, records in found.items():
        columns = {f.name: column_of_values(list(map(attrgetter(f.name), records.values()))) for f in _FIELDS[kind]}
        tables.append(
            OwnTable(
                kind is DecisionRecord,
                np.array(list(records)),
                columns,
                None,
                partial(_encoded_states, records.values()),
            )
        )
    return tables


def _like(sample: bytes, values: Values, pending: np.ndarray, features: tuple[str, ...]) -> OwnTable | None:
    """The records of the sample's shape, in compiled code. If any has a value of the wrong type, none is taken."""
    try:
        kind, document = type(decode_record(sample)), parse_json(sample)
    except Refused:
        return None
    if document.get("metrics") or document.get("past"):  # their names vary, so no template fits
        return None
    spread = features if isinstance(document.get("state"), dict) and kind is DecisionRecord else ()
    given = [field for field in _FIELDS[kind] if field.name in document and not (spread and field.name == "state")]
    paths = [*((field.name,) for field in given), *(("state", name) for name in spread)]
    matcher = Json().matcher(sample, Wanted(paths, frozenset(paths[len(given) :]), frozenset([(TAG,)])))
    if not matcher or not len((matched := matcher(values, pending)).records):
        return None
    wrong, zeros = Problems(), np.zeros(len(matched.records), np.int64)
    columns: dict[str, Column] = {field.name: Coded([field.default], zeros) for field in _FIELDS[kind]}
    for field, column in zip(given, matched.columns, strict=False):
        columns[field.name] = _typed(column, field.type, wrong)
    if wrong:
        pending[matched.records] = True
        return None
    state = dict(zip(spread, matched.columns[len(given) :], strict=True))
    return OwnTable(
        kind is DecisionRecord, matched.records, columns, state, partial(_copied_states, values.only(matched.records))
    )


def _copied_states(values: Values) -> pa.Array:
    copied = member_texts(values, "state")
    return _encoded_states(map(decode_record, values.each(np.arange(len(values))))) if copied is None else copied


def _encoded_states(records: Iterable[Any]) -> pa.Array:
    return pa.array([msgspec.json.encode(record.state) for record in records], pa.string())


def _typed(column: Column, kind: Any, wrong: Problems) -> Column:
    def convert(value: Any) -> Any:
        try:
            return msgspec.convert(value, kind)
        except msgspec.ValidationError:
            raise Refused("it has the wrong type") from None

    if isinstance(column, np.ndarray):
        numbers = column.dtype != bool and (kind == float | None or (kind is float and not np.isnan(column).any()))
        if numbers or (kind is bool and column.dtype == bool):
            return column
    return column if kind is Any else converted(column, convert, wrong)
