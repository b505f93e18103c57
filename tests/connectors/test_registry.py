"""Avro and Protobuf, as confluent-kafka's own serializers write them."""

import datetime
import io
import json
from decimal import Decimal

import fastavro
import pytest
from confluent_kafka import Producer
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf.timestamp_pb2 import Timestamp
from google.type.money_pb2 import Money
from hypothesis import given
from hypothesis import strategies as st

from spdstream.service.protocols import Unavailable, Values
from spdstream_connectors.decoding.registry import Registry
from testbed.harness import Topic
from testbed.registry import StandInRegistry, protobuf_class
from tests.connectors.decoding import PLAIN, ROW, decode, decoder, scanned_share

LEVEL = {"type": "enum", "name": "Level", "symbols": ["low", "full"]}
TYPES = {"state": LEVEL, "action": "int", "next_state": ["null", "string"], "reward": "double"}
STEP = ["state Level", "action sint32", "optional next_state string", "reward double"]


@pytest.fixture(scope="module")
def registry():
    with StandInRegistry() as running:
        yield running


def record_of(types, name="Step"):
    return {"type": "record", "name": name, "fields": [{"name": field, "type": kind} for field, kind in types.items()]}


def writer(registry, schema, headers=None):
    client, settings = SchemaRegistryClient({"url": registry.url}), {}
    if headers is not None:
        settings["schema.id.serializer"] = header_schema_id_serializer
    context = SerializationContext("values", "value", headers)
    if isinstance(schema, dict):
        serializer = AvroSerializer(client, json.dumps(schema), conf=settings)
        return lambda record: serializer(record, context)
    serializer = ProtobufSerializer(schema, client, settings)
    return lambda record: serializer(schema(**record), context)


def both_ways(registry, records, **fields):
    fast, slow = (decode(records, decoder(Registry(registry.url), scans, **fields)) for scans in (True, False))
    assert (fast[0], fast[1].keys(), fast[2]) == (slow[0], slow[1].keys(), slow[2])
    return fast


@pytest.fixture(scope="module", params=["avro", "protobuf"])
def write(request, registry):
    if request.param == "avro":
        more = {
            "price": ["float", "null"],
            "sure": "boolean",
            "shop": record_of({"size": "long", "tag": "bytes"}, "Shop"),
        }
        return writer(registry, record_of(TYPES | more))
    more = ["optional price float", "sure bool", "shop Shop"]
    return writer(registry, protobuf_class("Step", STEP + more, [("Shop", ["size int64", "tag bytes"])]))


def step(**changes):
    return PLAIN | {"price": 9.99, "sure": True, "shop": {"size": -(2**60), "tag": b"\xff"}} | changes


def test_binary_records_take_the_compiled_path_and_a_float_is_the_label_that_json_gives(registry, write):
    records = [write(step(price=None if k % 9 == 0 else 9.99, reward=k - 5.0)) for k in range(200)]
    assert scanned_share(records, decoder(Registry(registry.url))) == 1
    assert both_ways(registry, records) == ([(*ROW[:3], k - 5) for k in range(200)], {}, {})
    rows, problems, _ = both_ways(
        registry, records, action="price", state=("shop.size", "sure"), next_state=("action", "state")
    )
    assert (
        rows[0] == ((-(2**60), 1), decode([PLAIN | {"action": 9.99}])[0][0][1], (2, "low"), -4) and len(problems) == 23
    )


def test_the_compiled_scanners_agree_with_the_libraries_on_any_bytes(registry, write):
    steps = st.builds(
        step,
        action=st.integers(-(2**31), 2**31 - 1),
        next_state=st.none() | st.text(max_size=3),
        reward=st.floats(),
        price=st.none() | st.floats(width=32),
    )
    using = [decoder(Registry(registry.url), scans, cost="price", reward="reward") for scans in (True, False)]

    @given(st.lists(st.tuples(steps, st.integers(5, 40), st.integers(0, 2), st.binary(max_size=2)), max_size=10))
    def check(damage):
        records = [write(step()), *(write(one)[:at] + new + write(one)[at + cut :] for one, at, cut, new in damage)]
        fast, slow = (decode((records + [write(one) for one, *_ in damage]) * 70, each) for each in using)
        assert (fast[0], fast[1].keys()) == (slow[0], slow[1].keys())

    check()


@pytest.mark.parametrize("copies", [1, 100])
def test_avros_logical_types_refuse_a_record_only_where_they_are_used(registry, copies):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    moment, day = {"type": "long", "logicalType": "timestamp-micros"}, {"type": "int", "logicalType": "date"}
    row = record_of(TYPES | {"reward": money, "at": moment, "until": day}, "Row")
    write = writer(registry, record_of({"before": ["null", row], "after": ["null", "Row"], "op": "string"}))
    at = datetime.datetime(2026, 1, 1, 0, 0, 0, 250_000, datetime.UTC)
    after = PLAIN | {"reward": Decimal("-3.50"), "at": at, "until": 2**31 - 1}
    records = [write({"before": None, "after": after, "op": op}) for op in "cu"] * copies
    assert both_ways(registry, records) == ([ROW] * copies, {}, {"not_an_insert": copies})
    assert "no date: 2147483647" in both_ways(registry, records, action="until")[1][0]
    assert decoder(Registry(registry.url), time="at").decode(Values.of(records)).batch.time[-1] == at.timestamp()


def test_debeziums_own_types_in_avro(registry):
    amount = record_of({"scale": "int", "value": "bytes"}, "VariableScaleDecimal") | {"namespace": "io.debezium.data"}
    write = writer(
        registry,
        record_of(TYPES | {"reward": amount, "state": {"type": "int", "connect.name": "io.debezium.time.Date"}}),
    )
    records = [write(PLAIN | {"reward": {"scale": 1, "value": b"\xdd"}, "state": 1})] * 100
    assert both_ways(registry, records)[0] == [("1970-01-02", *ROW[1:])] * 100


def test_protobufs_imports_and_well_known_types(registry):
    shop = protobuf_class("Shop", ["region string"])
    fields = [
        *STEP[:3],
        "reward google.type.Money",
        "at google.protobuf.Timestamp",
        f"shop {shop.DESCRIPTOR.full_name}",
    ]
    write = writer(
        registry, protobuf_class("Step", [*fields, "repeated tags string"], imports=[Money, Timestamp, shop])
    )
    record = PLAIN | {"reward": Money(units=-3, nanos=-500_000_000), "at": Timestamp(seconds=9), "tags": ["a"]}
    records = [write(record | {"shop": shop(region="north")})] * 100
    assert both_ways(registry, records, action="shop.region")[0] == [("low", "north", "full", -3.5)] * 100
    assert decoder(Registry(registry.url), time="at").decode(Values.of(records)).batch.time[0] == 9


def test_a_soft_deleted_reference_json_and_what_cannot_be_read(registry):
    registry.register({"schema": json.dumps(LEVEL)}, "level"), registry.deleted.add("level")
    references = [{"name": "Level", "subject": "level", "version": 1}]
    entries = [
        {"schema": json.dumps(record_of(TYPES | {"state": "Level"})), "references": references},
        {"schema": "{}", "schemaType": "JSON"},
        {"schema": "<>", "schemaType": "XML"},
        {"schema": "AAAA", "schemaType": "PROTOBUF"},
    ]
    framings = [b"\0" + registry.register(entry)["id"].to_bytes(4) for entry in entries]
    fastavro.schemaless_writer(avro := io.BytesIO(), record_of(TYPES), PLAIN)
    bodies = [avro.getvalue(), json.dumps(PLAIN).encode(), b"", b""]
    records = [*map(bytes.__add__, framings, bodies), framings[0] + bodies[0][:-3], b"\0\0\0\1\0"]
    rows, problems, _ = both_ways(registry, records)
    assert rows == [ROW, ROW]
    for record, named in {2: "'XML'", 3: "not valid PROTOBUF", 4: "not valid Avro", 5: "no schemas/ids/256"}.items():
        assert named in problems[record]


def test_each_unknown_id_is_asked_for_once_and_in_turns(registry):
    records, using, turns = (
        [b"\0" + (10**6 + k).to_bytes(4) for k in range(1500)] * 2,
        decoder(Registry(registry.url)),
        0,
    )
    registry.asked.clear()
    while turns := turns + 1:
        try:
            assert len(decode(records, using)[1]) == 3000
            break
        except Unavailable:
            assert len(registry.asked) >= turns
    decode(records, using)
    assert len(registry.asked) == 1500


def test_the_service_reads_guids_in_headers_and_one_failing_schema_holds_up_only_its_partition(registry, broker, start):
    topic, producer = Topic(broker, 3), Producer({"bootstrap.servers": broker.address})
    for partition, schema in enumerate([record_of(TYPES, "Guid"), protobuf_class("Step", STEP, [("Other", [])])]):
        value = writer(registry, schema, headers := [])(PLAIN)
        for _ in range(100):
            producer.produce(topic.name, value, partition=partition, headers=[("trace", b"1"), *headers])
    stuck = writer(registry, record_of(TYPES, "Stuck"))(PLAIN)
    producer.produce(topic.name, stuck, partition=2)
    assert producer.flush(30) == 0
    registry.failing = {f"/schemas/ids/{int.from_bytes(stuck[1:5])}"}
    server = start("run", *topic.flags, "--schema-registry", registry.url.replace("//", "//user:hush-hush@"))
    assert server.published(200).best("low") == 2
    server.until(lambda: "[2] wait: the schema registry answered 500" in server.status()["trouble"].get("intake", ""))
    registry.failing = set()
    assert server.published(201).transitions == 201 and server.status()["rejected"] == 0
    assert "hush-hush" not in server.log and any("guids" in path for path in registry.asked)


def framing(registry, schema, kind="AVRO", **more):
    return b"\0" + registry.register({"schema": schema, "schemaType": kind} | more)["id"].to_bytes(4)


def avro_bytes(types, record):
    fastavro.schemaless_writer(out := io.BytesIO(), record_of(types), record)
    return out.getvalue()


@pytest.mark.parametrize(
    ("kind", "more", "value"),
    [
        ("string", {"default": None}, ""),
        (["null", "long"], {"default": "null"}, None),
        ("int", {"default": 1.5, "aliases": "old"}, 0),
        (LEVEL | {"name": "Other", "default": "unknown"}, {}, "low"),
        ({"type": "array", "items": "long"}, {"default": {}}, []),
    ],
)
def test_what_only_a_readers_schema_uses_cannot_refuse_a_record(registry, kind, more, value):
    schema = record_of(TYPES)
    schema["fields"].append({"name": "unused", "type": kind} | more)
    sound = LEVEL | {"name": "Other"} if value == "low" else kind
    record = framing(registry, json.dumps(schema)) + avro_bytes(TYPES | {"unused": sound}, PLAIN | {"unused": value})
    assert both_ways(registry, [record] * 100) == ([ROW] * 100, {}, {})


PROTO = """syntax = "proto3";
import "confluent/meta.proto";
import "google/type/money.proto";
import "../shop.proto";
message First { string unused = 1 [(confluent.field_meta) = {doc: "d", params: [{key: "k", value: "v"}]}]; }
message Step {
  Level state = 1; sint32 action = 2; optional string next_state = 3; google.type.Money reward = 4;
  map<string, string> tags = 5;
}"""


@pytest.mark.parametrize("descriptors", ["ignored", "fail"])
def test_protobuf_is_read_from_its_text_where_a_registry_gives_no_descriptor(descriptors):
    with StandInRegistry() as registry:
        registry.descriptors = descriptors
        registry.register({"schema": 'syntax = "proto3"; enum Level { low = 0; full = 1; }'}, "shop")
        references = [{"name": "shop.proto", "subject": "shop", "version": 1}]
        good = framing(registry, PROTO.replace("../", ""), "PROTOBUF", references=references)
        bad = framing(registry, PROTO.replace('import "../shop.proto";', ""), "PROTOBUF")
        step = protobuf_class("Step", [*STEP[:3], "reward google.type.Money"], imports=[Money])
        body = b"\2\2" + step(**PLAIN | {"reward": Money(units=-3, nanos=-500_000_000)}).SerializeToString()
        rows, problems, _ = decode([good + body, bad + body], decoder(fetched(registry, good, bad)))
    assert rows == [ROW] and '"Level" is not defined' in problems[1]


def fetched(registry, *framings):
    client = Registry(registry.url)
    for one in framings:
        client.fetch([one])
    return client


def test_a_text_that_does_not_compile_gives_way_to_the_descriptor(registry):
    record = writer(registry, protobuf_class("Step", STEP))(PLAIN)
    registry.schemas[-1]["text"] = 'syntax = "proto3"; message Step { option (unknown) = 1; }'
    assert decode([record], decoder(fetched(registry, record[:5])))[0] == [ROW]


@pytest.mark.parametrize(
    ("prefix", "named"),
    [(b"\0" + (1).to_bytes(8), "Apicurio"), (b"\3\0" + bytes(16), "AWS Glue"), (b"\xc3\1" + bytes(8), "single-object")],
)
def test_under_another_framing_json_is_read_and_avro_is_refused_by_name(registry, prefix, named):
    records = [prefix + json.dumps(PLAIN).encode()] * 100 + [prefix + avro_bytes(TYPES, PLAIN)]
    for rows, problems, _ in (both_ways(registry, records), decode(records)):
        assert rows == [ROW] * 100 and named in problems[100]
