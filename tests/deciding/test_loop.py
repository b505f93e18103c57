import json
import time

import numpy as np
import pytest

from deploy.kafka.broker import free_port
from spdstream import PolicyClient
from testbed.harness import Topic, wait_for

DAY = 86_400


def month(client, number, units, rng):
    """A coupon pays for idle customers, and the old rule never gives one."""
    for unit in units:
        idle = rng.random() < 0.5
        choice = client.decide({"idle": idle, "other": 1}, unit, "none", ["none", "coupon"], time=30 * number * DAY)
        reward = rng.normal() + (choice.action == "coupon") * (6 if idle else -2)
        client.outcome(unit, reward, time=(30 * number + 9) * DAY)
    assert client.flush()


@pytest.mark.parametrize("learner", ["--state", "--features"])
def test_from_no_log_to_a_measured_gain_and_the_off_switch(learner, start, cli):
    flags = (learner, "idle", "--gamma", 0.5, "--port", free_port(), "--unit-name", "customer")
    server, rng = start("run", *flags), np.random.default_rng(0)
    with PolicyClient(server.url, refresh_every=0.05) as client:
        for number in range(8):
            month(client, number, range(1200), rng)
            if number >= 2:
                version = server.published(1200 * (number - 1)).version
                wait_for(lambda: client.policy.version >= version)  # noqa: B023
        result = server.digested()["experiment"]
        assert 0 < result["lift_low"] < result["lift"] < 24 and sum(result["units"].values()) == 1200
        assert server.metric("experiment_lift_low") == pytest.approx(result["lift_low"], rel=0.2) and client.lost == 0

        assert "a customer (" in cli("rollout", "0.5", "--url", server.url)
        server.stop()
        outage = [client.decide({"idle": True}, unit, "none", ["none", "coupon"], 240 * DAY) for unit in range(200)]
        assert {one.action for one in outage if one.arm == "learned"} == {"coupon"}
        assert {one.action for one in outage if one.arm == "control"} == {"none"}
        server = start("run", *flags)
        assert server.status()["rollout"]["learned"] == 0.5
        assert "The rollout is off" in cli("rollout", "0", "--url", server.url)
        wait_for(lambda: client.policy.snapshot.rollout.learned == 0)
        assert {client.decide({"idle": True}, unit, "none")[:3] for unit in range(200)} == {("none", 1, "control")}


def test_with_an_experiment_only_a_measured_gain_opens_the_gate(start):
    flags = ("--state", "idle", "--gamma", 0.5, "--gate")
    server, rng = start("run", *flags), np.random.default_rng(0)
    with PolicyClient(server.url, refresh_every=0.05) as client:
        for number in range(9):
            month(client, number, range(1200), rng)
            if number >= 2:
                policy = server.published(1200 * (number - 1))
                wait_for(lambda: client.policy.version >= policy.version)  # noqa: B023
            if number == 2:  # the learned arm has not yet acted on anything learned
                assert policy.snapshot.gate == "logged" and "the experiment" in server.status()["gate_rests_on"]
                assert server.http.post("/v1/act", json={"state": True, "default": "none"}).json()["action"] == "none"
    server.until(lambda: server.policy().snapshot.gate == "proven")
    assert server.status()["experiment"]["lift_low"] > 0 and server.policy().best(True) == "coupon"


def test_the_routes_check_their_input_and_warn_of_unknown_keys(start):
    server = start("run", "--rollout", 1, "--explorers", 0, "--outcome-wait", 0)
    asked = {"unit": 7, "state": "idle", "default": "none", "time": 100, "decision_id": "first", "alowed": ["none"]}
    answers = server.http.post("/v1/decide", json=[asked, asked]).json()
    assert answers[0] == answers[1] and answers[0]["arm"] == "learned" and answers[0]["action"] == "none"
    for bad, cause in (
        ({"default": None}, "default is missing"),
        ({"allowed": ["x"]}, "not among"),
        ({"state": {"a": 1}}, "--features"),
    ):
        assert cause in server.http.post("/v1/decide", json=asked | bad).json()["detail"]
    paid = {"unit": "7", "reward": 4, "id": 1, "time": "1970-01-01T00:02:00Z"}
    assert server.http.post("/v1/outcomes", json=[paid, paid, paid | {"id": 2, "done": True}]).json() == {"accepted": 3}
    assert server.published(1).value("idle") == 8 and server.status()["skipped"] == {"repeated": 2}
    assert server.log.count("'alowed'") == 1
    assert server.http.post("/v1/act", json={"state": "idle", "allowed": ["call"]}).json()["action"] == "call"


def test_a_client_decides_while_its_server_is_down():
    client = PolicyClient(f"http://127.0.0.1:{free_port()}", wait=False, buffer=2)
    assert [client.decide({"idle": 3}, unit, "none").action for unit in range(3)] == ["none"] * 3
    assert not client.flush(0) and client.lost == 1
    client._recorder.close(0)
    assert client.lost == 3


def test_every_reward_counts_once_through_replicas_repeats_and_kills(broker, start):
    topic, bills, rng = Topic(broker, partitions=3), Topic(broker, partitions=2), np.random.default_rng(0)
    flags = (
        *topic.flags,
        "--rollout",
        0.3,
        "--outcome-topic",
        bills.name,
        "--outcome-unit",
        "who",
        "--outcome-wait",
        1000,
    )
    learner, replicas = start("run", *flags), [start("serve", *topic.flags) for _ in range(2)]
    for replica in replicas:
        replica.until(lambda: replica.status()["policy_version"])  # noqa: B023
    total = 0
    with PolicyClient(replicas[0].url) as client:
        for step in range(6):
            asked = [
                {
                    "unit": u,
                    "state": step,
                    "default": "a",
                    "allowed": ["a", "b"],
                    "time": 10 * step,
                    "decision_id": step,
                }
                for u in range(200)
            ]
            replicas[1].http.post("/v1/decide", json=asked[100:] + asked[150:]).raise_for_status()
            for item in asked[:100]:
                client.decide(**item)
            rewards = rng.integers(1, 50, 200).tolist()
            paid = [{"reward": r, "time": 10 * step + 5, "id": step, "done": step == 5} for r in rewards]
            twice, total = rng.permutation([*range(200), *range(0, 200, 3)]).tolist(), total + sum(rewards)
            bills.write([json.dumps(paid[u] | {"who": u}).encode() for u in twice if u % 2])
            replicas[step % 2].http.post(
                "/v1/outcomes", json=[paid[u] | {"unit": u} for u in twice if not u % 2]
            ).raise_for_status()
            if step in (1, 3):
                time.sleep(0.4)
                learner.kill()
                learner = start("run", *flags)
        assert client.flush()
    wait_for(lambda: replicas[1].status()["recording"]["waiting"] == 0)
    bills.write([json.dumps({"who": "clock", "reward": 0, "time": 5000 + k}).encode() for k in range(4)])
    learner.published(1200)
    status = learner.until(lambda: (found := learner.digested())["total_reward"] == total and found)
    assert (status["transitions"], status["total_reward"], status["rejected"]) == (1200, total, 0)
    assert sum(status["experiment"]["units"].values()) == 200 and "late" not in status["skipped"]
