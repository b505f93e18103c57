"""A broker with ACLs, OAuth, and a listener behind a slow link."""

import base64
import json
import os
import socket
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from kafka import TopicPartition
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType

from deploy.kafka.broker import Broker, free_port
from testbed.harness import Topic
from tests.samples import garnet_records

BYTES_A_SECOND = 10**7 // 8


def relay(source, sink):
    with suppress(OSError), source, sink:
        while data := source.recv(1 << 15):
            sink.sendall(data), time.sleep(len(data) / BYTES_A_SECOND)


def slow_link(listener, port):
    with suppress(OSError):
        while True:
            ends = (listener.accept()[0], socket.create_connection(("127.0.0.1", port)))
            for pair in (ends, ends[::-1]):
                threading.Thread(target=relay, args=pair, daemon=True).start()


@pytest.fixture(scope="module")
def guarded(java, tmp_path_factory):
    ports, plain, link = {"SASL": free_port(), "SLOW": free_port()}, free_port(), socket.create_server(("127.0.0.1", 0))
    outside = ports | {"PLAINTEXT": plain, "SLOW": link.getsockname()[1]}
    modules = "org.apache.kafka.common.security"
    properties = {
        "advertised.listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in outside.items()),
        "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SLOW:PLAINTEXT,SASL:SASL_PLAINTEXT",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
        "sasl.enabled.mechanisms": "OAUTHBEARER",
        "listener.name.sasl.oauthbearer.sasl.jaas.config": f"{modules}.oauthbearer.OAuthBearerLoginModule required "
        'unsecuredLoginStringClaim_sub="broker";',
        "connections.max.reauth.ms": 60_000,
    }
    with link, Broker(tmp_path_factory.mktemp("guarded"), plain, ports, properties) as broker:
        threading.Thread(target=slow_link, args=(link, ports["SLOW"]), daemon=True).start()
        yield broker, {name: f"127.0.0.1:{port}" for name, port in outside.items()}


def token(seconds):
    claims = ({"alg": "none"}, {"sub": "learner", "iat": time.time(), "exp": time.time() + seconds})
    return "".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in claims)


class Issuer(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200 if self.headers["Authorization"] == "Basic aWQ6aHVzaA==" else 401), self.end_headers()
        self.wfile.write(json.dumps({"access_token": token(6), "expires_in": 6}).encode())

    def log_message(self, *arguments):
        self.server.issued += 1


def allow(topic, kind, name, *operations):
    resource = ResourcePattern(ResourceType[kind], name)
    rights = [ACL("User:learner", "*", ACLOperation[each], ACLPermissionType.ALLOW, resource) for each in operations]
    assert not topic.admin("create_acls", rights)["failed"]


def test_the_least_acls_and_tokens_that_expire(guarded, start):
    broker, addresses = guarded
    topic = Topic(broker)
    policies, dead, group = f"{topic.name}-policy", f"{topic.name}-dead", f"spdstream-{topic.name}-policy"
    topic.cluster.ensure_topic(policies), topic.cluster.ensure_topic(dead)
    allow(topic, "TOPIC", topic.name, "READ"), allow(topic, "TOPIC", policies, "READ", "WRITE")
    (
        allow(topic, "TOPIC", dead, "WRITE"),
        allow(topic, "TRANSACTIONAL_ID", group, "WRITE"),
        allow(topic, "GROUP", group, "READ"),
    )
    with ThreadingHTTPServer(("127.0.0.1", 0), Issuer) as issuer:
        issuer.issued = 0
        threading.Thread(target=issuer.serve_forever, daemon=True).start()
        flags = ("--kafka", addresses["SASL"], "--topic", topic.name, "--kafka-sasl-mechanism", "OAUTHBEARER")
        flags += ("--kafka-token-url", f"http://127.0.0.1:{issuer.server_port}", "--kafka-username", "id")
        topic.write(garnet_records(10))
        server = start("run", *flags, "--dead-letter-topic", dead, env={"SPDSTREAM_KAFKA_PASSWORD": "hush"})
        server.published(10), server.until(lambda: issuer.issued >= 3), time.sleep(1)  # the first token is dead by now
        topic.write([b"bad", *garnet_records(10)])
        server.until(lambda: any(json.loads(record.value)["transitions"] == 20 for record in topic.read(policies)))
        assert len(topic.read(dead)) == 1 and server.stop() == 0 and "hush" not in server.log
        issuer.shutdown()
    assert topic.admin("list_group_offsets", group)[group][TopicPartition(topic.name, 0)].offset == 21


@pytest.mark.parametrize("may_read", [True, False])
def test_a_forbidden_topic_and_a_policy_topic_that_cannot_be_written_stop_nothing_else(
    guarded, start, tmp_path, may_read
):
    broker, addresses = guarded
    topic, forbidden = Topic(broker), Topic(broker)
    topic.write(garnet_records(10))
    last = (earlier := start("run", *topic.flags, "--state-dir", "lost")).published(10)
    earlier.stop(), topic.write(garnet_records(10)), allow(topic, "TOPIC", topic.name, "READ")
    if may_read:
        allow(topic, "TOPIC", f"{topic.name}-policy", "READ"), allow(topic, "TOPIC", forbidden.name, "DESCRIBE")
    (tmp_path / "token").write_text(token(600) + "\n")
    login = ("--kafka", addresses["SASL"], "--kafka-sasl-mechanism", "OAUTHBEARER", "--kafka-token-path", "token")
    server = start("run", *login, "--topic", topic.name, "--topic", forbidden.name)
    assert server.published(20).version > last.version and (tmp_path / "spdstream-state/policy.json").exists()
    server.until(lambda: f"{forbidden.name} cannot be read" in server.status()["trouble"].get("source", ""))
    assert "cannot be written" in server.until(lambda: server.status()["trouble"].get("publish"))


def test_a_link_of_ten_megabits_makes_progress(guarded, start):
    broker, addresses = guarded
    topic = Topic(broker, partitions=4)
    topic.write(
        [b'{"state":1,"action":1,"next_state":1,"reward":1,"pad":"%b"}' % os.urandom(8000).hex().encode()] * 1000
    )
    assert start("run", "--kafka", addresses["SLOW"], "--topic", topic.name).published(1000).transitions == 1000
