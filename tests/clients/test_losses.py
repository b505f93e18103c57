"""Records reach the server however a process ends, or the server counts them as lost."""

import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdstream import PolicyClient
from spdstream.web import numbering
from spdstream.web.numbering import SILENCE_SECONDS, Numbering, Numbers
from testbed.harness import wait_for


def run_workers(receiver, method, ending):
    subprocess.run([sys.executable, Path(__file__).with_name("workers.py"), receiver.url, method, ending], check=True)


@pytest.mark.parametrize(
    ("method", "ending"),
    [
        *((method, ending) for method in ("fork", "spawn") for ending in ("executor", "pool")),
        ("forkserver", "executor"),
        ("fork", "late_records"),
        ("fork", "signals"),
    ],
)
def test_workers_send_every_record_once(receiver, method, ending):
    run_workers(receiver, method, ending)
    assert len({record["decision_id"] for record in receiver.records}) == len(receiver.records) == 200
    assert receiver.lost == 0


def test_a_parent_reports_what_its_killed_forks_took_with_them(receiver):
    run_workers(receiver, "fork", "killed")
    assert (len(receiver.records), receiver.lost) == (50, 100)


def test_a_record_that_is_too_large_is_counted_once_and_blocks_no_other(receiver):
    with PolicyClient(receiver.url, wait=False) as client:
        for unit in range(9):
            client.decide({"text": "x" * (60_000 if unit % 4 == 0 else 20_000)}, unit, "wait")
    assert [record["unit"] for record in receiver.records] == list("123567")
    assert client.lost == receiver.lost == 3


def test_records_that_a_server_heard_of_but_could_not_store_are_lost_with_their_client(receiver, monkeypatch):
    receiver.down = True
    client = PolicyClient(receiver.url, wait=False)
    for unit in range(5):
        client.decide("low", unit, "wait")
    wait_for(lambda: receiver.recording.status()["expected"] == 5 and client._recorder.trouble)
    client._recorder.close(0)
    assert (receiver.recording.status()["expected"], receiver.lost) == (5, 0)
    monkeypatch.setattr(numbering, "SILENCE_SECONDS", 0)
    assert (receiver.recording.status()["expected"], receiver.lost, receiver.lost) == (0, 5, 5)
    client.close()


def test_a_released_client_still_reports_its_losses(receiver):
    httpx.post(f"{receiver.url}/v1/records?lost=3", content=b"[{}]").raise_for_status()
    assert receiver.lost == 3


class Counter:
    def __init__(self, alone=True):
        self.now, self.lost = 0, 0
        self.numbering = Numbering(self.lose, alone, lambda: self.now)

    def lose(self, records, why):
        self.lost += records

    def post(self, numbers, records):
        self.numbering.announced(numbers)
        self.numbering.stored(numbers, records)

    def after_silence(self):
        self.now += SILENCE_SECONDS
        return self.numbering.status()


STEPS = st.tuples(*[st.integers(0, 5)] * 3, st.sampled_from(["answered", "answer lost", "not stored"]))


@given(st.lists(STEPS, max_size=8), st.booleans())
def test_the_count_is_exact_through_retries_and_lost_answers(steps, parent_reports):
    server, made, settled, waiting, unreported, reached = Counter(), 0, 0, 0, 0, 0
    for added, dropped, batch, fate in steps:
        made, waiting, unreported = made + added + dropped, waiting + added, unreported + dropped
        sent, acknowledged = min(batch, waiting), made - waiting - unreported
        numbers = Numbers("c", acknowledged, unreported, made)
        sent = max(sent, reached - settled)  # a retry holds at least what its first try did
        server.numbering.announced(numbers)
        if fate != "not stored":
            server.numbering.stored(numbers, sent)
            reached = settled + sent
        if fate == "answered":
            settled, waiting, unreported = reached, waiting - sent, 0
    if parent_reports:
        server.post(Numbers("c", made - waiting - unreported, 0, made, ended=True), 0)
    assert server.after_silence() == {"expected": 0, "found": 0}
    assert server.lost == made - reached


def test_a_client_that_comes_back_is_not_counted_twice():
    server = Counter()
    server.post(Numbers("c", 0, 0, 10), 4)
    assert server.after_silence() == {"expected": 0, "found": 0} and server.lost == 6
    server.post(Numbers("c", 4, 2, 12), 6)
    assert server.after_silence() == {"expected": 0, "found": 4} and server.lost == 6


def test_a_replica_takes_neither_a_gap_nor_silence_for_a_loss():
    replica = Counter(alone=False)
    replica.post(Numbers("c", 0, 0, 10), 4)
    replica.post(Numbers("c", 500, 0, 600), 50)
    assert replica.numbering.status()["expected"] == 50
    assert replica.after_silence()["expected"] == replica.lost == 0


def test_only_the_latest_clients_are_remembered(monkeypatch):
    monkeypatch.setattr(numbering, "MAX_CLIENTS", 3)
    server = Counter()
    for client in range(50):
        server.post(Numbers(str(client), 0, 0, 2), 1)
    assert server.numbering.status()["expected"] == 3
