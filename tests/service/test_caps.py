"""Caps, on the real service."""

import random
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdstream import PolicyClient
from spdstream.policy.caps import cap_of, is_spent
from testbed.ledgers import DAY, T0

MENU = ["none", ["mail", 0], ["mail", 10], ["push", 0], ["push", 10]]
FLAGS = ("--features", "plan", "--action-parts", "channel,offer", "--cap", "mail,push=2/7d", "--cap", "offer:10=1/30d")
FLAGS += ("--explorers", 0.5, "--ledger-keep", "9000d")


def most_within(times, span):
    return max((sum(first <= time < first + span for time in times) for first in times), default=0)


@given(st.lists(st.integers(0, 40), max_size=30), st.integers(0, 3), st.integers(1, 10))
def test_a_cap_bars_exactly_what_would_pass_it_in_any_order(asked, most, span):
    cap, times = cap_of(f"mail={most}/{span}s"), []
    for time in asked:
        passes = most_within([*times, time], span) > most
        assert is_spent(cap, times, time) == passes
        times += [time] * (not passes)


@pytest.mark.parametrize("seed", range(2))
def test_no_cap_is_passed_under_concurrent_requests_retries_and_kills(start, seed):
    rng, servers, answered = random.Random(seed), [start("run", *FLAGS)], threading.Semaphore(0)
    terms = {"state": {"plan": "a"}, "default": ["mail", 10], "allowed": MENU}
    asks = [
        terms
        | {
            "unit": rng.randrange(12),
            "time": T0 + number * 0.15 * DAY + rng.uniform(0, 3 * DAY),
            "decision_id": f"d{number}",
        }
        for number in range(400)
    ]
    batches = [asks[first : first + 2] for first in range(0, 400, 2) for _ in range(rng.choice([1, 1, 2]))]

    def post(batch):
        while True:
            try:
                response = servers[-1].http.post("/v1/decide", json=batch)
            except httpx.HTTPError:
                threading.Event().wait(0.05)
                continue
            if response.status_code != 503:
                answered.release()
                return response.raise_for_status().json()

    with ThreadPoolExecutor(6) as pool:
        pending = pool.map(post, batches)
        for _ in range(3):
            for _ in range(rng.randrange(20, 70)):
                assert answered.acquire(timeout=60)
            servers[-1].kill()
            servers.append(start("run", *FLAGS))
        answers = [answer for batch in pending for answer in batch]
    actions, messages, offers = {}, defaultdict(list), defaultdict(list)
    for answer in answers:
        assert actions.setdefault(answer["decision_id"], answer["action"]) == answer["action"]
    for ask in asks:
        if (action := actions[ask["decision_id"]]) != "none":
            messages[ask["unit"]].append(ask["time"])
            offers[ask["unit"]] += [ask["time"]] * (action[1] == 10)
    assert max(most_within(times, 7 * DAY) for times in messages.values()) == 2
    assert max(most_within(times, 30 * DAY) for times in offers.values()) == 1
    assert servers[-1].digested()["ledger"]["decisions"] == 400


def test_a_client_without_its_learner_gives_no_capped_action_and_a_misspelt_cap_is_trouble(start):
    server = start("run", *FLAGS, "--cap", "emial=1/7d")
    with PolicyClient(server.url, ask_timeout=30) as client:
        taken = [client.decide({"plan": "a"}, unit, ("mail", 0), MENU, T0).action for unit in range(120)]
        assert ("mail", 0) in taken and "emial" in str(server.until(lambda: server.status()["trouble"]))
        server.kill()
        assert {client.decide({"plan": "a"}, unit, ("mail", 0), MENU, T0 + 9 * DAY).action for unit in range(20)} == {
            "none"
        }
