"""Who may ask what, and what each caller is told."""

import errno
import logging
import re

import httpx
import pytest
from fastapi.responses import StreamingResponse
from fastapi.testclient import TestClient

from spdstream import Limits, PolicyClient
from spdstream.cli import settings, wiring
from spdstream.data.limits import quoted
from spdstream.service.anonymous import anonymous_status, without_values
from spdstream.service.replica import Replica
from spdstream.web.app import create_app
from spdstream.web.tokens import Tokens
from tests.samples import learned

BOTH = {"SPDSTREAM_TOKEN": "operator", "SPDSTREAM_CLIENT_TOKEN": "application"}
FOR_CLIENTS = {
    "GET /v1/filed",
    "POST /v1/decided",
    "GET /v1/reading",
    "GET /v1/policy",
    *(f"POST /v1/{n}" for n in ("decide", "outcomes", "records", "transitions", "act")),
}
ALICE = "alice@example.com"


def bearing(token):
    return {"Authorization": f"Bearer {token}"} if token else {}


def replica_app(tokens=None, loopback=True):
    host = Replica()
    host.serve(learned([["low", "order", "low", 1]]).policy())
    return create_app(host, Limits(), token=tokens, loopback=loopback)


def test_the_client_token_opens_its_routes_and_no_other(start, tmp_path):
    (tmp_path / "client-token").write_text("application\n")
    server = start("run", "--client-token-file", "client-token", env={"SPDSTREAM_TOKEN": "operator"})
    opened = set()
    for path, methods in server.http.get("/openapi.json").json()["paths"].items():
        for method in map(str.upper, methods if path.startswith("/v1") else ()):
            url = re.sub(r"\{.*\}", "1", path)
            assert server.http.request(method, url, headers=bearing("wrong")).status_code == 401
            if server.http.request(method, url, headers=bearing("application")).status_code != 403:
                opened.add(f"{method} {path}")
    assert opened == FOR_CLIENTS
    with PolicyClient(server.url, "application") as client:
        client.decide("low", "someone", default="wait")
        client.outcome("someone", 2)
    server.until(lambda: server.status()["ledger"]["outcomes"] == 1)
    assert server.http.get("/v1/units/someone").status_code == 200 and "application" not in server.log


@pytest.mark.parametrize("loopback", [True, False])
@pytest.mark.parametrize(
    ("tokens", "given", "codes"),
    [
        (Tokens("operator", "application"), "operator", (200, 200)),
        (Tokens("operator", "application"), "application", (200, 403)),
        (Tokens("operator", "application"), None, (401, 401)),
        (Tokens("operator"), "application", (401, 401)),
        (Tokens(client="application"), "application", (200, 403)),
        (Tokens(client="application"), None, (401, 401)),
    ],
)
def test_with_any_token_set_leaving_it_out_gains_nothing(tokens, given, codes, loopback):
    http = TestClient(replica_app(tokens, loopback), base_url="http://localhost", headers=bearing(given))
    assert (http.get("/v1/policy").status_code, http.get("/v1/status").status_code) == codes


def test_tokens_that_would_protect_nothing_or_lock_the_operator_out_are_refused(cli):
    for kind in (settings.Run, settings.Serve):
        with pytest.raises(ValueError, match="must differ"):
            wiring.tokens(kind(token="same", client_token="same"))
    with pytest.raises(ValueError, match="the client token must be printable"):
        wiring.tokens(settings.Serve(client_token="zoë"))
    assert wiring.tokens(settings.Serve(client_token="application")) == Tokens(client="application")
    assert not wiring.tokens(settings.Run(token="", client_token=""))
    for command in ("run", "demo"):
        error = cli(command, "--port", 0, env={"SPDSTREAM_CLIENT_TOKEN": "application"}, fails=True)
        assert "needs SPDSTREAM_TOKEN too" in error


@pytest.mark.parametrize("env", [{}, BOTH], ids=["no token", "both tokens"])
def test_only_a_caller_who_may_read_the_ledger_is_told_of_a_customer(start, env):
    flags = ("--state", "plan", "--one-step", "--segments", "employer", "--rollout", 0.5, "--explorers", 0)
    server = start("run", *flags, env=env)
    state = {"plan": "basic", "employer": "Acme Clinic"}
    asked = [{"unit": unit, "state": state, "default": "a", "time": 1} for unit in (*range(800), ALICE)]
    server.http.post("/v1/decide", json=asked).raise_for_status()
    paid = [{"unit": unit, "reward": unit % 7, "time": 2} for unit in range(800)]
    paid.append({"unit": ALICE, "reward": 48250, "time": 2, "id": "invoice-77", "carol@example.com": 1})
    server.http.post("/v1/outcomes", json=paid).raise_for_status()
    server.http.post("/v1/records", json=[{"spdstream": "outcome", "unit": 1, "time": "bob@example.com"}])
    secrets = [ALICE, "48250", "invoice-77", "Acme Clinic", "bob@example.com"]
    server.until(lambda: all(secret in server.http.get("/v1/status").text for secret in secrets))
    server.until(lambda: "records were refused" in server.log)
    assert "Acme Clinic" in server.http.get("/metrics").text

    told = [server.log]
    for headers in [bearing("application"), {}] if env else [{"Host": "other.example"}]:
        with httpx.Client(base_url=server.url, headers=headers) as stranger:
            told += [stranger.get(path).text for path in ("/v1/status", "/v1/snapshots", "/metrics")]
            assert "spdstream_experiment_rate " in told[-1]
            assert stranger.get("/v1/snapshots/1").status_code in (401, 403)
    assert [secret for secret in (*secrets, "carol") if secret in "".join(told)] == []
    if not env:
        assert '"rejected":1,' in told[1] and "one unit dominates" in told[1]


@pytest.mark.parametrize("value", ["alice", "o'alice", "\"x' alice", "\\" * 99 + "alice", b"alice", ["a", "alice"]])
def test_a_quoted_value_is_cut_out_whatever_it_holds(value):
    text = without_values(f"the log's field holds {quoted(value)}, so leave it out")
    assert "alice" not in text and text.startswith("the log's field holds ") and text.endswith("so leave it out")


def test_errors_of_libraries_and_a_candidates_lines_are_withheld():
    failure = f"Conversion Error: could not convert {ALICE}"
    status = {
        "trouble": dict.fromkeys(("ledger", "guard", "learner", "of a later release"), failure) | {"money": "3%"},
        "experiment": {"guard": failure, "explorers_guard": "off", "outlier": None},
        "candidate": {"version": 3, "lines": [f"employer {ALICE}: a, was b"]},
        "warnings": [f"it holds texts such as {quoted(ALICE)}"],
    }
    shown = anonymous_status(status)
    assert ALICE not in str(shown) and status["experiment"]["guard"] == failure
    assert shown["trouble"].keys() == status["trouble"].keys() and shown["trouble"]["money"] == "3%"
    assert (shown["experiment"]["explorers_guard"], shown["experiment"]["outlier"]) == ("off", None)


@pytest.mark.parametrize(
    ("error", "cause"),
    [(KeyError(ALICE), "KeyError"), (OSError(errno.EIO, f"cannot read {ALICE}"), "Input/output error")],
)
def test_an_unexpected_error_gives_its_reason(error, cause, caplog, monkeypatch):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(Replica, "decider", property(fail))
    caplog.set_level(logging.DEBUG, "spdstream")
    http, asked = TestClient(replica_app(Tokens("operator", "application"))), {"unit": 1, "state": 1, "default": 1}
    full, short = (http.post("/v1/decide", json=asked, headers=bearing(token)) for token in BOTH.values())
    assert (full.status_code, short.status_code) == (500, 500) and ALICE in full.json()["detail"]
    for text in (short.json()["detail"], caplog.text):
        assert cause in text and ALICE not in text
    assert 'spdstream_request_duration_seconds_count{code="500",route="/v1/decide"} 2' in http.get("/metrics").text


def test_an_answer_that_fails_halfway_is_broken_off_without_the_errors_text():
    def pieces():
        yield b"begun"
        raise ValueError(ALICE)

    app = replica_app()
    app.get("/stream")(lambda: StreamingResponse(pieces()))
    with pytest.raises(RuntimeError, match="cut short") as raised:
        TestClient(app).get("/stream")
    assert raised.value.__suppress_context__ and raised.value.__cause__ is None
