"""What headers say of a record, on the whole-batch path and record by record."""

import json
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka.record import MemoryRecordsBuilder

from spdstream.service.protocols import TOMBSTONE
from spdstream_connectors.kafka.batches import cut_batches, cut_of
from tests.connectors.decoding import PLAIN, ROW, decode

VALUE = json.dumps(PLAIN).encode()


def values_of(records):
    """Each record is a value and its headers."""
    builder = MemoryRecordsBuilder(2, 0, 1 << 20)
    for value, headers in records:
        builder.append(1, None, value, headers)
    builder.close()
    usual = {"key": None, "offset": 0, "leader_epoch": 0, "timestamp": 1}
    cuts = (
        cut_batches(bytes(builder.buffer()), 0, []),
        cut_of([SimpleNamespace(value=value, headers=headers, **usual) for value, headers in records]),
    )
    fast, slow = (
        [None if c.values.lengths[k] == TOMBSTONE else c.values[k] for k in range(len(records))] for c in cuts
    )
    assert fast == slow and cuts[0].original(0).value == (records[0][0] or b"")
    return fast


def test_the_last_schema_header_counts():
    upstream, own, none = (("__value_schema_id", value) for value in (b"\1up", b"\1own", None))
    records = [(b"v", [upstream, ("trace", b"1"), own]), (b"v", [upstream, none]), (None, [own]), (b"v", [])]
    assert values_of(records) == [b"\1ownv", b"v", None, b"v"]


def test_a_row_whose_primary_key_changes_counts_once():
    def change(op, before, after):
        return json.dumps({"before": before, "after": after, "op": op}).encode()

    records = [
        (change("c", None, PLAIN | {"id": 1}), []),
        (change("d", PLAIN | {"id": 1}, None), [("__debezium.newkey", b'{"id":2}')]),
        (None, []),
        (change("c", None, PLAIN | {"id": 2}), [("__debezium.oldkey", b'{"id":1}')]),
    ]
    assert decode(values_of(records * 100)) == ([ROW] * 100, {}, {"not_an_insert": 200, "tombstone": 100})


@pytest.mark.parametrize("spelling", [b"%b", b'"%b"', b'{"schema":{"type":"string","optional":false},"payload":"%b"}'])
def test_the_operation_may_be_in_a_header(spelling):
    records = [(VALUE, [("__op", spelling % op)]) for op in (b"c", b"r", b"u", b"d", b"the user's own")]
    records += [(VALUE, [("__deleted", spelling % flag)]) for flag in (b"true", b"false")]
    assert decode(values_of(records)) == ([ROW] * 4, {}, {"not_an_insert": 3})


def test_apicurios_header_is_named_unless_the_value_is_json():
    header = [("apicurio.value.globalId", (5).to_bytes(8))]
    rows, problems, _ = decode(values_of([(VALUE, header), (b"\0\4\2\x08full", header)]))
    assert rows == [ROW] and "apicurio.registry.headers.enabled=false" in problems[1]


NAMES = st.sampled_from(
    ["__op", "__o", "__deleted", "__debezium.oldkey", "__value_schema_id", "apicurio.value.contentId"]
)
CONTENTS = st.none() | st.sampled_from([b"", b"u", b"c", b"true", b"__op"]) | st.binary(max_size=70)


@given(st.lists(st.tuples(CONTENTS, st.lists(st.tuples(NAMES, CONTENTS), max_size=4)), min_size=1, max_size=6))
def test_both_paths_agree_on_any_headers(records):
    assert [value is None for value in values_of(records)] == [value is None for value, _ in records]
