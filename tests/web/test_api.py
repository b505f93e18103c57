import os
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from fastapi.testclient import TestClient

from spdstream import FeatureSPD, Limits, PolicyClient
from spdstream.service.replica import Replica
from spdstream.web.app import Controls, create_app
from spdstream.web.tokens import Tokens
from testbed.harness import Server, wait_for
from tests.learners.features.shop import offers
from tests.samples import learned

ROW = {"state": "low", "action": "order", "next_state": "low", "reward": 1}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server("run", "--state-dir", tmp_path_factory.mktemp("state"), "--publish-every", 0.3) as running:
        before = [running.http.get("/v1/policy"), running.http.post("/v1/act", json={"state": 1})]
        assert [response.status_code for response in before] == [503, 503]
        running.post(ROW), running.published(1)
        yield running


def test_acting_and_fetching(server):
    version = server.status()["policy_version"]
    for state, fallback in (("low", False), (["never", 1], True)):
        decision = server.http.post("/v1/act", json={"state": state}).json()
        assert decision == {"action": "order", "probability": 1, "policy_version": version, "fallback": fallback}
    packed, plain = (server.http.get("/v1/policy", headers={"Accept-Encoding": e}) for e in ("gzip", "gzip;q=0"))
    assert packed.headers["content-encoding"] == "gzip" and "content-encoding" not in plain.headers
    assert packed.content == plain.content and packed.json()["states"][0]["visits"] == 1
    assert server.http.get("/v1/policy", headers={"If-None-Match": packed.headers["etag"]}).status_code == 304


@pytest.mark.parametrize(
    ("route", "body", "code", "named"),
    [
        ("act", b"{", 400, "JSON"),
        ("act", b"{}", 422, "state"),
        ("act", b'{"state": {"a": 1}}', 422, "state"),
        ("act", b'{"state": 1, "period": 2}', 422, "horizon"),
        ("act", b'{"state": "%b"}' % (b"x" * 300), 422, "max_label_bytes"),
        ("transitions", b"\xff", 400, "JSON"),
        ("transitions", b'[[0,0,0,1], [0,0,0,"x"]]', 422, "row 1: reward"),
        ("pin", b'{"version": 999}', 404, "999"),
    ],
)
def test_a_bad_request_is_named_and_stores_nothing(server, route, body, code, named):
    response = server.http.post(f"/v1/{route}", content=body)
    assert response.status_code == code and named in response.json()["detail"]
    assert (server.status()["transitions"], server.status()["lag"]) == (1, 0)


def test_an_oversized_request_is_refused_before_its_body_is_sent(server):
    with socket.create_connection(("127.0.0.1", httpx.URL(server.url).port), timeout=30) as connection:
        connection.sendall(b"POST /v1/transitions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999999999\r\n\r\n")
        assert b" 413 " in connection.recv(1000)
    chunked = server.http.post("/v1/transitions", content=(b" " * (1 << 20) for _ in range(17)))
    assert chunked.status_code == 413 and "max_request_bytes" in chunked.text


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "other.example", "Origin": "http://other.example"},
    ],
)
def test_another_sites_page_cannot_write(server, headers):
    assert server.http.post("/v1/transitions", json=[], headers=headers).status_code == 403
    assert server.http.delete("/v1/pin", headers=headers).status_code == 403
    assert server.http.post("/v1/transitions", json=[], headers={"Origin": server.url}).status_code == 200


@pytest.mark.parametrize(("token", "code"), [(None, 403), ("key", 200)])
def test_beyond_loopback_writes_need_a_token(token, code):
    host = Replica()
    host.serve(learned([ROW]).policy())
    app = create_app(host, Limits(), Controls(len, None, None, True), Tokens(token), loopback=False)
    http = TestClient(app, base_url="http://localhost", headers={"Authorization": "Bearer key"})
    assert http.post("/v1/transitions", json=ROW).status_code == code
    assert http.post("/v1/act", json={"state": "low"}).status_code == 200


def test_no_text_of_a_caller_reaches_a_metric(server):
    server.http.get("/v1/secret-path"), server.http.post("/v1/act", json={"state": "secret-state"})
    assert "secret" not in server.http.get("/metrics").text
    assert server.metric("request_duration_seconds_count", route="/v1/act", code="200") >= 1


def test_the_token_and_a_client_of_a_file_that_changes(start, tmp_path):
    (tmp_path / "token").write_text("hush-hush\n")
    learned([ROW]).policy().save(tmp_path / "policy.json")
    server = start("serve", "policy.json", "--token-file", "token")
    for route, code in (("/v1/status", 401), ("/v1/policy", 401), ("/healthz", 200), ("/metrics", 200), ("/", 200)):
        assert server.http.get(route, headers={"Authorization": "Bearer wrong"}).status_code == code
    with pytest.raises(PermissionError, match="token"):
        PolicyClient(server.url)
    with PolicyClient(server.url, "hush-hush", refresh_every=0.05) as client:
        (tmp_path / "policy.json").write_text("{half")
        server.until(lambda: "keeping the last policy" in server.log)
        assert client.sample("low").action == "order"
        learned([ROW | {"action": "wait"}]).policy().save(tmp_path / "policy.json")
        wait_for(lambda: client.best("low") == "wait")
    assert "hush-hush" not in server.log and server.stop() == 0
    with pytest.raises(ConnectionError):
        PolicyClient(server.url, timeout=0.2)


def test_serving_and_asking_load_neither_numba_nor_kafka():
    script = (
        "import sys, spdstream.cli.main, spdstream.cli.commands.serve; from spdstream import Policy, PolicyClient\n"
        "print({'numba', 'kafka', 'river', 'scipy'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_a_client_keeps_refreshing_after_a_fork(start, tmp_path):
    learned([ROW]).policy().save(tmp_path / "policy.json")
    learned([ROW | {"action": "wait"}]).policy().save(tmp_path / "next.json")
    script = f"""
import os, time, spdstream
client = spdstream.PolicyClient({start("serve", "policy.json").url!r}, refresh_every=0.2)
if os.fork():
    os._exit(os.waitstatus_to_exitcode(os.wait()[1]))
os.replace("next.json", "policy.json")
deadline = time.time() + 30
while client.best("low") != "wait" and time.time() < deadline:
    time.sleep(0.05)
print(client.best("low"))
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True) == "wait\n"


def test_generated_requests_find_no_server_error(start, tmp_path):
    server = start("run", env={"SPDSTREAM_TOKEN": "key"})
    server.post(ROW), server.published(1)
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json", "--seed", "1"]
    command += [
        "-H",
        "Authorization: Bearer key",
        *("-n", "25", "--phases", "examples,coverage,fuzzing"),
        "--checks",
        "not_a_server_error,response_schema_conformance",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, env=os.environ | {"NO_COLOR": "1"})
    assert done.returncode == 0, done.stdout + done.stderr
    assert server.status()["transitions"] > 1 and 'code="500"' not in server.http.get("/metrics").text


def test_values_that_the_policy_does_not_know_are_counted_by_field_and_not_shown():
    learner, replica = FeatureSPD(0, seed=0), Replica()
    learner.learn_many(offers(2000))
    replica.serve(learner.policy())
    with TestClient(create_app(replica, Limits()), "http://localhost") as http:
        for state in ({"idle": 50, "region": "north"}, {"idle": "50%", "region": "North"}):
            assert http.post("/v1/act", json={"state": state}).is_success
            assert http.post("/v1/decide", json=[{"state": state, "unit": 1, "default": "none"}]).is_success
        status = http.get("/v1/status")
    assert status.json()["requests"]["unknown"] == {"idle": 2, "region": 2} and "North" not in status.text
