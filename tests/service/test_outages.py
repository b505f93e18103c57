"""Tests that need a broker of their own: to kill it, or to secure it."""

import json

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from deploy.kafka.broker import Broker, free_port
from testbed.harness import Topic
from tests.samples import garnet_records

PASSWORD = "open-sesame-41"


def test_the_last_policy_is_served_while_the_broker_is_down(java, start, tmp_path):
    with Broker(tmp_path / "kafka") as broker:
        topic = Topic(broker)
        topic.write(garnet_records(100))
        server, replica = start("run", *topic.flags), start("serve", *topic.flags)
        policy = replica.published(100)
        broker.kill()
        for each in (server, replica):
            each.until(lambda each=each: each.metric("trouble", part="source") == 1)
            assert each.policy().version == policy.version and each.http.get("/readyz").status_code == 200
        assert server.stop() == 0

        server = start("run", *topic.flags)
        server.until(lambda: broker.address in server.status()["trouble"].get("source", ""))
        assert server.http.post("/v1/act", json={"state": 1}).status_code == 200
        server.post([0, 0, 0, 1])
        server.until(lambda: server.metric("publish_failures_total") > 0)
        broker.start()
        topic.write(garnet_records(100))
        assert replica.published(201).transitions == 201
        server.until(lambda: not server.status()["trouble"])


@pytest.fixture(scope="module")
def secured(java, tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("secured"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    trustme.CA().cert_pem.write_to_path(folder / "stranger.pem")
    for name in ("broker", "client"):
        issued = authority.issue_cert("127.0.0.1")
        key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None)
        pkcs8 = key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        (folder / f"{name}.pem").write_bytes(pkcs8 + issued.cert_chain_pems[0].bytes())
    ports = {"SSL": free_port(), "SASL_SSL": free_port()}
    modules, listener = "org.apache.kafka.common.security", "listener.name.sasl_ssl"
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        f"{listener}.plain.sasl.jaas.config": f'{modules}.plain.PlainLoginModule required user_learner="{PASSWORD}";',
        **{
            f"{listener}.scram-sha-{bits}.sasl.jaas.config": f"{modules}.scram.ScramLoginModule required;"
            for bits in (256, 512)
        },
    }
    users = [f"SCRAM-SHA-{bits}=[name=learner,password={PASSWORD}]" for bits in (256, 512)]
    (folder / "password").write_text(PASSWORD + "\n")
    with Broker(folder, listeners=ports, properties=properties, scram=users) as broker:
        yield broker, ports, folder


@pytest.mark.parametrize("mechanism", [None, "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_tls_and_sasl(secured, start, tmp_path, mechanism):
    broker, ports, folder = secured
    topic = Topic(broker)
    topic.write(garnet_records(100))
    flags = [
        "--kafka",
        f"127.0.0.1:{ports['SASL_SSL' if mechanism else 'SSL']}",
        "--topic",
        topic.name,
        "--kafka-ca-file",
        folder / "ca.pem",
    ]
    login = [
        "--kafka-sasl-mechanism",
        mechanism,
        "--kafka-username",
        "learner",
        "--kafka-password-file",
        folder / "password",
    ]
    flags += login if mechanism else ["--kafka-cert-file", folder / "client.pem"]
    server = start("run", *flags)
    assert start("serve", *flags).published(100).transitions == 100
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()).decode("latin-1")
    assert PASSWORD not in server.log + json.dumps(server.status()) + server.http.get("/metrics").text + stored


@pytest.mark.parametrize(("authority", "password"), [("ca.pem", "not-the-password"), ("stranger.pem", PASSWORD)])
def test_a_wrong_password_or_certificate_is_trouble(secured, start, authority, password):
    broker, ports, folder = secured
    topic = Topic(broker)
    topic.write(garnet_records(10))
    flags = ["--kafka", f"127.0.0.1:{ports['SASL_SSL']}", "--topic", topic.name, "--kafka-ca-file", folder / authority]
    server = start(
        "run",
        *flags,
        "--kafka-sasl-mechanism",
        "PLAIN",
        "--kafka-username",
        "learner",
        env={"SPDSTREAM_KAFKA_PASSWORD": password},
    )
    trouble = server.until(lambda: server.status()["trouble"].get("source"))
    assert "sasl" in trouble.lower() or "certificate" in trouble.lower()
    assert server.status()["transitions"] == 0 and password not in server.log + trouble
