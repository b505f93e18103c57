"""Avro, Protobuf and JSON through a real Apicurio Registry, a real broker and the service."""

import base64
import importlib
import io
import json
import subprocess
import sys
import tarfile
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import fastavro
import httpx
import pytest

from deploy.kafka.broker import free_port, jars
from spdstream import Policy
from testbed.harness import wait_for

POM = Path(__file__).parents[2] / "deploy/apicurio/pom.xml"
STEP = {"state": "a", "action": "x", "next_state": "a", "reward": 2.5}
FIELDS = "string state = 1; string action = 2; string next_state = 3; double reward = 4;"
TEXTS = [{"name": name, "type": "string"} for name in ("state", "action", "next_state")]


@pytest.fixture(scope="module")
def registry(java, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("apicurio"), free_port()
    with tarfile.open(next(jars(POM).glob("*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    command = ["java", "-XX:TieredStopAtLevel=1", "-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    http = httpx.Client(base_url=f"http://127.0.0.1:{port}/apis/ccompat/v6", timeout=60)

    def answers():
        with suppress(httpx.HTTPError):
            return http.get("subjects").is_success

    with (folder / "log").open("w") as log, http:
        process = subprocess.Popen([*command, "-jar", next(folder.glob("*.jar"))], cwd=folder, stdout=log, stderr=log)
        try:
            wait_for(answers, 240, (folder / "log").read_text)
            yield http
        finally:
            process.kill(), process.wait()


def registered(registry, subject, schema, kind, references=()):
    """The framing of its records."""
    body = {"schema": schema, "schemaType": kind}
    body["references"] = [{"name": name, "subject": name, "version": 1} for name in references]
    headers = {"Content-Type": "application/vnd.schemaregistry.v1+json"}
    answer = registry.post(f"subjects/{subject}/versions", json=body, headers=headers)
    assert answer.is_success, answer.text
    return b"\0" + answer.json()["id"].to_bytes(4)


def avro_records(registry):
    choice = {"type": "enum", "name": "Choice", "namespace": "shop", "symbols": ["y", "x"]}
    money = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    registered(registry, "shop.Choice", json.dumps(choice), "AVRO")
    fastavro.parse_schema(choice, named := {})
    for name, action, references in (("Plain", "string", []), ("Referring", "shop.Choice", ["shop.Choice"])):
        fields = [TEXTS[0], {"name": "action", "type": action}, TEXTS[2], {"name": "reward", "type": money}]
        schema, out = {"type": "record", "name": name, "fields": fields}, io.BytesIO()
        fastavro.schemaless_writer(out, fastavro.parse_schema(schema, named), STEP | {"reward": Decimal("2.50")})
        yield registered(registry, name, json.dumps(schema), "AVRO", references) + out.getvalue()


def protobuf_records(registry, folder):
    def compiled(name, body):
        (folder / f"{name}.proto").write_text(text := f'syntax = "proto3"; package {name};\n{body}')
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--python_out=.", f"{name}.proto"]
        subprocess.run(protoc, cwd=folder, check=True), importlib.invalidate_caches()
        return text, importlib.import_module(f"{name}_pb2")

    text, module = compiled("nested", f"message A {{}} message B {{ message C {{}} message Step {{ {FIELDS} }} }}")
    yield registered(registry, "nested", text, "PROTOBUF") + b"\4\2\2" + module.B.Step(**STEP).SerializeToString()

    registered(registry, "extra.proto", compiled("extra", "message Extra { string note = 1; }")[0], "PROTOBUF")
    text, module = compiled(
        "varied",
        """import "google/protobuf/timestamp.proto"; import "extra.proto";
        enum Choice { y = 0; x = 1; }
        message Step {
          string state = 1; oneof choice { Choice action = 2; int32 other = 9; } string next_state = 3;
          optional double reward = 4; map<string, string> tags = 5; google.protobuf.Timestamp at = 6;
          extra.Extra more = 7;
        }""",
    )
    step = module.Step(**STEP, tags={"a": "b"}, at={"seconds": 5}, more={"note": "n"})
    yield registered(registry, "varied", text, "PROTOBUF", ["extra.proto"]) + b"\0" + step.SerializeToString()

    # Confluent's Python serializer registers a descriptor, not a text.
    module = compiled("described", f"message Step {{ {FIELDS} }}")[1]
    descriptor = base64.b64encode(module.DESCRIPTOR.serialized_pb).decode()
    yield registered(registry, "described", descriptor, "PROTOBUF") + b"\0" + module.Step(**STEP).SerializeToString()


def test_every_kind_of_schema_is_learned_from(registry, topic, start, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    schema = {"$schema": "http://json-schema.org/draft-07/schema#", "type": "object"}
    as_json = registered(registry, "json", json.dumps(schema), "JSON") + json.dumps(STEP).encode()
    good = [*avro_records(registry), *protobuf_records(registry, tmp_path), as_json]
    unknown, long_id = b"\0" + (10**6).to_bytes(4), b"\0\0\0\0" + good[0]
    topic.write([*good * 100, unknown, long_id])
    server = start("run", *topic.flags, "--schema-registry", str(registry.base_url))
    server.until(lambda: (status := server.status())["transitions"] + status["rejected"] == 602)
    mean_reward = server.status()["mean_reward"]
    assert server.stop() == 0
    letters = (tmp_path / "spdstream-state/dead-letters.jsonl").read_text().splitlines()
    errors = [json.loads(letter)["error"] for letter in letters]
    assert len(errors) == 2, set(errors)
    assert "has no schemas/ids/1000000" in errors[0] and "Apicurio's schema id" in errors[1]
    policy = Policy.load(tmp_path / "spdstream-state/policy.json")
    assert (policy.states, policy.best("a"), mean_reward) == (["a"], "x", pytest.approx(2.5))
