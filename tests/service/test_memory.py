"""`--memory` on the real service."""

import json
import random
import socket

import pytest

from spdstream import PolicyClient
from spdstream.data.keys import keys_of_texts
from testbed.ledgers import DAY, T0

TERMS = {"state": {"plan": "a"}, "default": "none", "allowed": ["none", "mail"]}
FLAGS = (
    "--features",
    "plan",
    "--look-ahead",
    "10d",
    "--memory",
    "--rollout",
    1,
    "--explorers",
    0,
    "--ledger-keep",
    "9000d",
)
NIGHTS = 30


def campaigns():
    """A mail earns 6, but loses 6 if there was one the night before."""
    rng, records = random.Random(0), []
    for unit in range(200):
        mailed = False
        for night in range(NIGHTS):
            before, mailed, about = mailed, rng.random() < 0.4, {"unit": unit, "time": T0 + night * DAY + 60}
            records.append(
                {
                    "spdstream": "decision",
                    **about,
                    "state": {"plan": "ab"[unit % 2]},
                    "action": "mail" if mailed else "none",
                }
            )
            reward = rng.gauss(10 + mailed * (-6 if before else 6), 1)
            records.append({"spdstream": "outcome", **about, "time": about["time"] + 60, "reward": reward})
    return records


def nights(decide, unit, count, first=NIGHTS):
    return [decide(unit, T0 + night * DAY + 60) for night in range(first, first + count)]


def test_the_learner_remembers_through_a_kill_a_lost_file_and_until_an_erasure(start, cli, tmp_path):
    server = start("run", *FLAGS)
    status = server.record(campaigns())
    server.until(lambda: (server.status()["policy"]["memory"] or {}).get("rules"))
    assert not status["trouble"]

    def post(unit, time, **more):
        return (
            server.http.post("/v1/decide", json=TERMS | {"unit": unit, "time": time} | more).raise_for_status().json()
        )

    answers = nights(post, "ann", 3)
    assert [answer["action"] for answer in answers] == ["mail", "none", "mail"] and "past: " in answers[1]["reason"]
    assert post("ann", T0 + 99 * DAY, decision_id=answers[1]["decision_id"]) == answers[1]
    with PolicyClient(server.url, ask_timeout=30) as client:
        decided = nights(lambda unit, time: client.decide(unit=unit, time=time, **TERMS), "bob", 3)
        assert [one.action for one in decided] == ["mail", "none", "mail"]

    server.kill()
    server = start("run", *FLAGS)
    assert nights(post, "ann", 1, NIGHTS + 3)[0]["action"] == "none"
    story = json.loads(cli("why", "ann", "--url", server.url, "--json"))["decisions"]
    assert len(story) == 4 and story[1]["past"] and story[1]["reason"].endswith(answers[1]["reason"])
    assert "past: " in cli("why", "ann", "--url", server.url)
    table = server.http.get("/v1/states").json()
    assert table["reads_the_past"] and answers[1]["reason"] in [
        row["state"] for row in table["states"] if row["defaults"]
    ]

    server.digested()
    assert server.stop() == 0
    (store,) = tmp_path.rglob("recent.sqlite")
    store.unlink()
    server = start("run", *FLAGS)
    assert nights(post, "bob", 1, NIGHTS + 3)[0]["action"] == "none"
    assert nights(post, "bob", 1, NIGHTS + 4)[0]["action"] == "mail"
    key = int(keys_of_texts(["bob"])[0]).to_bytes(8, "big", signed=True)
    server.digested()
    assert key in b"".join(path.read_bytes() for path in store.parent.glob("recent.sqlite*"))
    cli("erase", "bob", "--url", server.url)
    assert key not in b"".join(path.read_bytes() for path in store.parent.glob("recent.sqlite*"))
    assert nights(post, "bob", 1, NIGHTS + 5)[0]["action"] == "mail"

    # A learner that does not answer: the client takes the mix, and keeps its record.
    with (
        PolicyClient(server.url, ask_timeout=0.05, refresh_every=1000) as client,
        socket.create_server(("127.0.0.1", 0)) as mute,
    ):
        client._asker._url = f"http://127.0.0.1:{mute.getsockname()[1]}/v1/decide"
        alone = client.decide(unit="cy", time=T0 + 40 * DAY, **TERMS)
        assert "past: " not in alone.reason and 0.2 < alone.probability < 0.8 and client.flush()
    (recorded,) = json.loads(cli("why", "cy", "--url", server.url, "--json"))["decisions"]
    assert recorded["probability"] == pytest.approx(alone.probability) and "past" not in recorded
