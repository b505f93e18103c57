"""What our HTTP callers send, where they send it, and what they make of a bad answer."""

import email.utils
import json
import threading
import time

import pytest

from spdstream import PolicyClient
from spdstream.cli import remote, settings
from spdstream.runtime.calling import http_client
from spdstream.service.protocols import Unavailable
from spdstream_connectors.decoding.registry import Registry
from spdstream_connectors.kafka.tokens import ClientCredentials
from testbed.harness import wait_for
from tests.clients.stand_in import stand_in


def no_policy_yet(request):
    return (503, {}, b'{"rollout": null}') if request.command == "GET" else (200, {}, b"{}")


def test_no_caller_takes_a_proxy_to_loopback(monkeypatch):
    with stand_in(lambda request: (502, {}, b"")) as proxy, stand_in(no_policy_yet) as server:
        for name in ("HTTP_PROXY", "http_proxy", "ALL_PROXY"):
            monkeypatch.setenv(name, proxy.url)
        for name in ("NO_PROXY", "no_proxy"):
            monkeypatch.delenv(name, raising=False)
        for url in (server.url, server.url.replace("127.0.0.1", "localhost")):
            server.requests.clear()
            with PolicyClient(url, token="hush", timeout=None) as client:
                client.outcome(1, 1)
            remote.ask(settings.Remote(url=url), "POST", "/v1/rollout")
            ClientCredentials(f"{url}/token", "learner", "hush", None).token()
            with pytest.raises(Unavailable, match="answered 503"):
                Registry(url).fetch([bytes(5)])
            paths = {request.path.partition("?")[0] for request in server.requests}
            assert paths == {"/v1/policy", "/v1/records", "/v1/rollout", "/token", "/schemas/ids/0"}
        assert proxy.requests == []
        with http_client("http://learner.example") as for_another_host:
            assert for_another_host.get(server.url).status_code == 502


def test_the_applications_token_is_preferred_trimmed_and_never_quoted(monkeypatch):
    with stand_in(no_policy_yet) as server:
        monkeypatch.setenv("SPDSTREAM_TOKEN", "for-operators")
        PolicyClient(server.url).close()
        monkeypatch.setenv("SPDSTREAM_CLIENT_TOKEN", "for-apps\n")
        PolicyClient(server.url).close()
        PolicyClient(server.url, token=" given\r\n").close()
        sent = [request.headers["Authorization"] for request in server.requests]
        assert sent == ["Bearer for-operators", "Bearer for-apps", "Bearer given"]
        for token in ("hush\nhush", "hush\0", "hushé"):
            with pytest.raises(ValueError, match=r"^the token must be printable ASCII$"):
                PolicyClient(server.url, token=token)


def test_starting_flushing_and_closing_do_not_wait_for_a_request_that_hangs(monkeypatch):
    monkeypatch.setattr("spdstream.client.REQUEST_SECONDS", 3600)
    monkeypatch.setattr("spdstream.deciding.poller.REQUEST_SECONDS", 3600)
    monkeypatch.setattr("spdstream.deciding.poller._BRIEF_SECONDS", 0.05)
    released = threading.Event()
    with stand_in(lambda request: released.wait() and (200, {}, b"{}")) as server:
        with pytest.raises(ConnectionError, match="timed out"):
            PolicyClient(server.url, timeout=0.05)
        client = PolicyClient(server.url, wait=False, refresh_every=3600)
        client.outcome(1, 1)
        wait_for(lambda: len(server.requests) == 2)
        client.outcome(2, 1)
        assert not client.flush(0.1)
        client._recorder.close(0.1)
        client.close()
        assert client.lost == 2
        released.set()


@pytest.mark.parametrize("as_date", [False, True])
def test_a_client_heeds_retry_after_and_tries_once_more_at_closing(as_date):
    pause = email.utils.formatdate(time.time() + 50, usegmt=True) if as_date else 50
    with stand_in(lambda request: (200 if len(server.requests) > 2 else 429, {"Retry-After": pause}, b"")) as server:
        client = PolicyClient(server.url, wait=False, refresh_every=0.01)
        wait_for(lambda: client.last_error)
        client.outcome(1, 1)
        wait_for(lambda: client._recorder.trouble)
        assert not client.flush(0.4)
        assert [request.command for request in server.requests] == ["GET", "POST"]
        client.close()
        assert client.lost == 0


def test_a_batch_that_is_refused_for_good_holds_up_no_other_unless_every_request_is_refused():
    stored, is_misrouted = [], True

    def answer(request):
        if is_misrouted or b"poison" in request.body:
            return 400, {}, b""
        stored.extend(record["unit"] for record in json.loads(request.body))
        return 200, {}, b"{}"

    with stand_in(answer) as server, PolicyClient(server.url, wait=False, refresh_every=3600) as client:
        for unit in ("a", "poison", "b", "c"):
            client.outcome(unit, 1)
        wait_for(lambda: client._recorder.trouble)
        assert client.lost == 0
        is_misrouted = False
        assert client.flush()
        assert (stored, client.lost) == (["a", "b", "c"], 1)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((500, {}, b'{"detail": "the disk is full"}'), "^the disk is full$"),
        ((500, {}, b"Internal Server Error"), "answered 500: Internal Server Error$"),
        ((502, {}, b"no\nupstream\x1b"), r"answered 502: no upstream\\x1b$"),
        ((504, {}, b""), "answered 504: Gateway Timeout$"),
        ((404, {}, b"<html>"), "is not a learner"),
        ((200, {"Content-Length": 100}, b"unit,time\n"), "cut its answer short"),
    ],
)
def test_a_command_gives_the_servers_reason(answer, message):
    with stand_in(lambda request: answer) as server:
        given = settings.Remote(url=server.url)
        with pytest.raises(ValueError, match=message):
            remote.ask(given, "GET", "/v1/status")
        with pytest.raises(ValueError, match=message):
            list(remote.download(given, "/v1/export", {}))
