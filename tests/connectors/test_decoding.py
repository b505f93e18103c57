import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdstream.service.protocols import Values
from tests.connectors.decoding import PLAIN, ROW, decode, decoder, scanned_share


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize(
    "record",
    [
        PLAIN,
        list(ROW),
        [PLAIN],
        [list(ROW)],
        dict(zip(["s", "a", "sp", "r"], ROW, strict=True)),
        dict(zip("iajr", ROW, strict=True)),
        dict(zip(["State", "ACTION", "NextState", "Reward"], ROW, strict=True)),
        {"terminated": False, "reward": "-3.5", "next_obs": "full", "action": 2.0, "obs": "low", "info": {}},
        {"state": "low", "action": 2, "next_state": "full", "cost": 3.5},
        {"id": 1, "meta": {"count": 7}, "data": PLAIN},
        {"schema": {"type": "struct", "fields": []}, "payload": PLAIN},
        {"before": None, "after": PLAIN, "op": "c", "source": {"table": "t"}},
        {"schema": {}, "payload": {"before": None, "after": json.dumps(PLAIN), "op": "r"}},
        PLAIN | {"op": "c", "before": 3, "after": 4},
        PLAIN | {"op": "upgrade", "before": {"plan": 1}, "after": {"plan": 2}},
        PLAIN | {"__op": "c", "__deleted": "false"},
        json.dumps(PLAIN),
        {"schema": {"type": "string"}, "payload": json.dumps(PLAIN)},
        {"op": "c", "before": None, "after": {"id": 1, "type": "Step", "payload": json.dumps(PLAIN)}},
        b"\x00\x00\x00\x00\x07" + json.dumps(PLAIN).encode(),
        b"\xef\xbb\xbf" + json.dumps(PLAIN, indent=2).encode(),
    ],
)
def test_shapes_that_are_found_unaided(record, copies):
    assert decode([record] * copies) == ([ROW] * copies, {}, {})


@pytest.mark.parametrize("neighbours", [1, 100])
@pytest.mark.parametrize(
    ("record", "named"),
    [
        (b'{"state": "low", "action": 2, "next_st', "not valid JSON"),
        (json.dumps(PLAIN).encode().replace(b"low", b"l\xffw"), "UTF-8"),
        (PLAIN | {"reward": float("nan")}, "reward is missing"),
        (PLAIN | {"reward": "high"}, "reward"),
        (PLAIN | {"reward": 1e16}, "max_reward"),
        (PLAIN | {"reward": 10**400}, "range|reward"),
        (PLAIN | {"next_state": None}, "next_state"),
        (PLAIN | {"done": "perhaps"}, "done"),
        (PLAIN | {"count": 0}, "count"),
        (PLAIN | {"state": "x" * 300}, "max_label_bytes"),
        (PLAIN | {"note": "x" * (1 << 20)}, "max_record_bytes"),
        ({"price": 1, "act": 2, "r": 3}, "no field for state; the fields found are 'price', 'act', 'r'; set --state"),
        ({"s": 1, "obs": 1, "a": 2, "sp": 1, "r": 3}, "any of 's', 'obs'.*--state"),
        ([PLAIN, PLAIN | {"action": None}], "action"),
        (b"\x00\x00\x00\x00\x01\x06low", "Schema Registry framing"),
        (b"[" * 100_000, "nested|JSON"),
        (b"", "not valid JSON"),
        (7, "a transition is"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_record_is_named_and_spares_its_neighbours(record, named, neighbours):
    rows, problems, _ = decode([PLAIN] * neighbours + [record] + [PLAIN] * neighbours)
    assert rows == [ROW] * 2 * neighbours and list(problems) == [neighbours]
    with pytest.raises(ValueError, match=named):
        raise ValueError(problems[neighbours])


def test_tombstones_updates_and_deletes_are_counted():
    records = [None, {"before": PLAIN, "after": None, "op": "d"}, {"before": PLAIN, "after": PLAIN, "op": "u"}]
    assert decode(records) == ([], {}, {"tombstone": 1, "not_an_insert": 2})


def test_an_index_is_not_taken_for_a_missing_state():
    rows, problems, _ = decode([PLAIN | {"i": 1}, {"i": 2, "action": 2, "next_state": "full", "reward": 1}])
    assert rows == [ROW] and "no field for state" in problems[1]


@pytest.mark.parametrize("copies", [1, 100])
def test_a_state_of_nested_and_binned_fields(copies):
    record = {"obs": {"stock": 10, "shop": "n"}, "next_obs": {"stock": 3.5, "shop": "n"}, "did": {"order": 1}, "r": 2}
    rows, _, _ = decode(
        [record] * copies, state=("obs.stock", "obs.shop"), action="did.order", bins={"obs.stock": (5, 10)}
    )
    assert rows == [(("[10, inf)", "n"), 1, ("(-inf, 5)", "n"), 2)] * copies


def test_endings():
    records = [
        {"state": 1, "action": 1, "reward": 1, "done": True},
        [1, 1, "sold", 2],
        {"state": 1, "action": 1, "next_state": 2, "reward": 3, "done": True, "truncated": True},
        {"state": 1, "action": 1, "next_state": 2, "reward": 4, "terminated": True, "truncated": True},
    ]
    assert [row[2] for row in decode(records, terminal=("sold",))[0]] == [None, None, 2, None]


def test_a_reward_range_refuses_outliers():
    rows, problems, _ = decode([PLAIN, PLAIN | {"reward": 99}], reward_range=(-5, 5))
    assert rows == [ROW] and "--reward-range" in problems[1]


SCALARS = st.none() | st.booleans() | st.integers() | st.integers(-3, 3) | st.floats() | st.text(max_size=4)
VALUES = SCALARS | st.lists(SCALARS, max_size=2) | st.dictionaries(st.sampled_from("xy"), SCALARS, max_size=2)
RECORDS = st.fixed_dictionaries(
    {
        "state": st.integers(0, 9) | VALUES,
        "action": st.just("é") | VALUES,
        "next_state": st.just(1) | VALUES,
        "reward": st.floats(-9, 9) | VALUES,
    },
    optional={"done": VALUES, "note": VALUES},
)


@st.composite
def damaged(draw):
    data = bytearray(json.dumps(draw(RECORDS), ensure_ascii=draw(st.booleans())).encode(errors="surrogatepass"))
    for _ in range(draw(st.integers(0, 2))):
        place = draw(st.integers(0, len(data) - 1))
        data[place : place + draw(st.integers(0, 2))] = draw(
            st.binary(max_size=2) | st.sampled_from([b"0", b"-", b".", b"e", b",", b"\\", b"\\ud83d", b"\\u00e9"])
        )
    return bytes(data)


@given(st.lists(damaged() | st.binary(max_size=12), min_size=1, max_size=12))
def test_the_compiled_scanner_agrees_with_the_general_parser_on_any_bytes(records):
    records = [json.dumps(PLAIN).encode(), *records] * 40
    fast, slow = (decode(records, decoder(scans=scans)) for scans in (True, False))
    assert (fast[0], fast[1].keys()) == (slow[0], slow[1].keys())


@given(
    st.lists(
        st.recursive(
            VALUES | RECORDS,
            lambda inner: (
                st.lists(inner)
                | st.dictionaries(st.sampled_from(["op", "after", "payload", "schema", "e", "t", "state"]), inner)
            ),
            max_leaves=8,
        )
    )
)
def test_no_json_crashes_a_mapping(records):
    for fields in (
        {},
        {"state": ("state", "action"), "bins": {"state": (1,)}, "terminal": ("1",)},
        {"episode": "next_state", "step": "state"},
    ):
        assert set(decode(records, **fields)[1]) <= set(range(len(records)))


def test_the_records_that_people_have_take_the_compiled_path():
    rows = [
        PLAIN | {"state": f'é"{k % 3}😀', "reward": k / 7, "note": k / 3 if k % 2 else None, "tags": []}
        for k in range(200)
    ]
    wrapped = [{"before": None, "after": row, "source": {"lsn": 2**55}, "op": "c"} for row in rows]
    for records in (rows, wrapped, [{"schema": {"fields": [{"a": [1]}] * 30}, "payload": one} for one in wrapped]):
        records = [json.dumps(record).encode() for record in records]
        assert scanned_share(records, decoder()) == 1 and decode(records) == decode(records, decoder(scans=False))


@settings(max_examples=50)
@given(st.lists(st.tuples(st.sampled_from([*"crud", None, "x"]), VALUES, st.integers(0, 3)), max_size=8))
def test_envelopes_of_one_shape_are_each_opened_by_their_own_operation(changes):
    for wrap in (
        lambda op, row: {"before": None, "after": row, "op": op},
        lambda op, row: {"schema": {}, "payload": {"before": row, "after": row, "op": op}},
        lambda op, row: row | {"__op": op},
        lambda op, row: row | {"__deleted": op and op == "d"},
        lambda op, row: row | {"op": op, "after": None},
    ):
        odd = [wrap(op, PLAIN | {["state", "note", "done", "reward"][k]: value}) for op, value, k in changes]
        records = [wrap("c", PLAIN), wrap("u", PLAIN), *odd] * 40
        fast, slow = (decode(records, decoder(scans=scans)) for scans in (True, False))
        assert (fast[0], fast[1].keys(), fast[2]) == (slow[0], slow[1].keys(), slow[2])


MOMENTS = st.builds(
    "{}{}{}{}".format,
    st.dates().map(str) | st.from_regex(r"20[0-9]{2}-[01][0-9]-[0-3][0-9]", fullmatch=True),
    st.from_regex(r"[T ][0-2][0-9]:[0-6][0-9]:[0-6][0-9]", fullmatch=True),
    st.from_regex(r"(\.[0-9]{0,10})?", fullmatch=True),
    st.from_regex(r"(Z|z| UTC|[+-][0-2][0-9]:?[0-6][0-9])?", fullmatch=True),
)
IDS = (
    st.integers()
    | st.integers(-3, 3)
    | st.sampled_from(["1", "-0", "NA", " ", "e\u0301", "é", "null", "u" * 300, None])
)


@given(
    st.lists(MOMENTS, min_size=1) | st.lists(st.integers(0, 10**19) | st.just(20260403), min_size=1),
    st.lists(IDS, min_size=1),
)
def test_compiled_times_and_ids_agree_with_those_read_one_by_one(moments, ids):
    def read(scans):
        rows = [PLAIN | {"at": at, "n": n} for at, n in zip(moments * 70, ids * 70, strict=False)]
        using = decoder(scans=scans, time="at", id="n")
        decoded = using.decode(Values.of([json.dumps(row).encode() for row in rows]))
        return decoded.origin.tolist(), decoded.batch.time.tolist(), decoded.problems.keys()

    assert read(True) == read(False)


def test_four_arrays_are_four_transitions_among_records_of_one():
    assert decode([list(ROW)] * 100 + [[list(ROW)] * 4, {name: [v, v] for name, v in PLAIN.items()}])[0] == [ROW] * 106
    assert decode([PLAIN] * 100 + [{name: [v, v] for name, v in PLAIN.items()}])[0] == [ROW] * 102


def test_an_episode_in_one_message_keeps_its_order_whatever_keys_its_rows_have():
    rows = [{"who": 1, "state": k, "action": "go", "reward": k} | ({"done": False} if k % 2 else {}) for k in range(5)]
    assert decode([rows], episode="who")[0] == [(k, "go", k + 1, k) for k in range(4)]


def test_no_transition_crosses_a_cut_between_numbered_steps():
    rows = [{"who": 1, "t": k, "state": k, "action": "go", "reward": 1, "truncated": k == 1} for k in range(4)]
    for order in (rows, rows[::-1]):
        assert sorted(row[0] for row in decode(order, episode="who", step="t")[0]) == [0, 2]


def test_a_second_snapshot_of_a_table_counts_once_with_ids():
    rows = [PLAIN | {"id": k, "__op": op} for op in "cur" for k in range(100)]
    assert decode(rows, id="id") == ([ROW] * 100, {}, {"not_an_insert": 100, "repeated": 100})


def connect(payload, **types):
    fields = [{"field": name, "name": kind, "parameters": {"scale": "2"}} for name, kind in types.items()]
    return {
        "schema": {"type": "struct", "fields": [{"field": "after", "fields": fields}]},
        "payload": {"op": "c", "after": payload},
    }


@pytest.mark.parametrize("copies", [1, 100])
def test_connects_decimals_dates_and_times_are_read_by_their_schema(copies):
    decimal, variable = "org.apache.kafka.connect.data.Decimal", "io.debezium.data.VariableScaleDecimal"
    for reward, kind in (("/qI=", decimal), (-3.5, decimal), ({"scale": 1, "value": "3Q=="}, variable)):
        record = connect(
            PLAIN | {"reward": reward, "action": "AMg=", "junk": "?"}, reward=kind, action=decimal, junk=decimal
        )
        assert decode([record] * copies) == ([ROW] * copies, {}, {})
        if reward != -3.5:
            assert "decimal.handling.mode" in decode([record["payload"]] * copies)[1][0]
    assert "no decimal: '?'" in decode([connect(PLAIN | {"reward": "?"}, reward=decimal)] * copies)[1][0]
    for ticks, kind in (
        (20_000, "Date"),
        (20_000 * 86_400 * 10**3, "Timestamp"),
        (20_000 * 86_400 * 10**9, "NanoTimestamp"),
    ):
        record = connect(
            PLAIN | {"at": ticks, "state": 1}, at=f"io.debezium.time.{kind}", state="io.debezium.time.Date"
        )
        batch = decoder(time="at").decode(Values.of([json.dumps(record).encode()] * copies)).batch
        assert (batch.time[-1], batch.state.tolist()[-1]) == (20_000 * 86_400, "1970-01-02")


@given(st.lists(st.from_regex(r"-?(0|[1-9][0-9]{0,11})(\.[0-9]{1,17})?(e-[0-9])?", fullmatch=True), min_size=1))
def test_numbers_are_read_to_the_last_bit(texts):
    records = [b'{"state":1,"action":1,"next_state":1,"reward":%b}' % text.encode() for text in ["0.5", *texts] * 40]
    assert scanned_share(records, decoder()) == 1
    assert [row[3] for row in decode(records)[0]] == list(map(float, ["0.5", *texts] * 40))
