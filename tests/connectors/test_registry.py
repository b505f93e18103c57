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
