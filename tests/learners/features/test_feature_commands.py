import csv
import io
import json

import numpy as np
import pandas as pd

from spdstream import FeatureSPD, Policy, PolicyClient
from testbed.harness import Topic
from tests.learners.features.shop import machine_transitions, machines, offers, records, repairs_in_time, share_of_gain

MACHINES = ("--features", "wear,site", "--episode", "unit", "--gamma", 0.9)


def offer_rows(size, seed=0):
    log = offers(size, seed)
    return records(log["state"] | {"action": log["action"], "reward": log["reward"]})


def test_from_a_file_to_rules_a_forecast_and_a_batch(cli, tmp_path):
    pd.DataFrame(machines(4000)).to_csv(tmp_path / "log.csv", index=False)
    pd.DataFrame(machines(3000, seed=1)).to_parquet(tmp_path / "fresh.parquet")
    assert "Fields that matter: wear" in cli("fit", "log.csv", *MACHINES, "--max-rules", 4)
    policy = Policy.load(tmp_path / "policy.json")
    assert repairs_in_time(policy) and policy.transitions == 3950
    rules = json.loads(cli("show", "policy.json", "--json"))["rules"]
    assert len(rules) <= 4 and rules[0]["when"].startswith("wear ≤") and rules[0]["when"] in cli("show", "policy.json")
    assert json.loads(cli("evaluate", "policy.json", "fresh.parquet", "--episode", "unit", "--json"))["lift_low"] > 10

    (tmp_path / "tonight.csv").write_text('name;Wear;site\n=cmd();1,5;a\n"two\nlines";12,25;b\n')
    assert list(csv.reader(io.StringIO(cli("act", "policy.json", "tonight.csv", "--best")))) == [
        ["name", "Wear", "site", "action", "probability"],
        ["'=cmd()", "1,5", "a", "run", "1.0"],
        ["two\nlines", "12,25", "b", "repair", "1.0"],
    ]
    decided = json.loads(cli("act", "policy.json", "-", "--best", stdin='{"wear": 12, "site": "a", "action": "run"}\n'))
    assert decided == {"wear": 12, "site": "a", "action": "run", "policy_action": "repair", "probability": 1.0}
    assert "'wear'" in cli("act", "policy.json", "-", stdin="age,site\n1,a\n", fails=True)


def test_next_fields_objects_and_vectors_are_found(cli, tmp_path):
    rows = machine_transitions(1500)
    shapes = {
        "wear,site": lambda x, y: x | {f"next_{name}": value for name, value in y.items()},
        "state": lambda x, y: {"state": x, "next_state": y},
        "obs": lambda x, y: {"obs": list(x.values()), "next_obs": list(y.values())},
    }
    for features, shape in shapes.items():
        lines = "".join(json.dumps(shape(x, y) | {"action": a, "reward": r}) + "\n" for x, a, y, r in rows)
        cli("fit", "--features", features, "--gamma", 0.9, stdin=lines)
        policy = Policy.load(tmp_path / "policy.json")
        states = [[wear, "a"] if features == "obs" else {"wear": wear, "site": "a"} for wear in (2, 12)]
        assert list(map(policy.best, states)) == ["run", "repair"]


def test_mistakes_name_the_flag(cli, tmp_path):
    pd.DataFrame(machines(300)).to_csv(tmp_path / "log.csv", index=False)
    cli("fit", "log.csv", "--state", "wear,reward", "--reward", "step", "--episode", "unit")
    assert "--features" in cli.stderr
    assert "periods left as a field" in cli("fit", "log.csv", *MACHINES, "--horizon", 3, fails=True)
    assert "--max-rules needs --features" in cli("fit", "log.csv", "--max-rules", 3, fails=True)
    assert "no field 'tear'" in cli("fit", "log.csv", "--features", "wear,tear", "--episode", "unit", fails=True)
    partly = "a,b,next_a,action,reward\n1,2,3,x,1\n"
    assert "next value of 'b'" in cli("fit", "--features", "a,b", stdin=partly, fails=True)


def test_the_service_learns_serves_forecasts_and_pins(start):
    flags = ("--features", "idle,region,shoe", "--gamma", 0)
    server = start("run", *flags)
    server.post(offer_rows(2000))
    first = server.published(2000)
    assert share_of_gain(first) > 0.95 and server.metric("states") == len(first.states)
    idle = {"idle": 55, "region": "south", "shoe": 0}
    assert server.http.post("/v1/act", json={"state": idle}).json()["action"] == "coupon"
    assert server.http.post("/v1/act", json={"state": 3}).status_code == 422
    assert server.http.get("/v1/states", params={"search": "idle >"}).json()["states"][0]["gain"] is not None
    server.post(offer_rows(2500, seed=1))
    server.until(lambda: (server.status()["lift"]["lift_low"] or 0) > 0.5)
    assert server.published(4500).transitions == 4500 and server.status()["policy_change"] < 0.1
    server.http.post("/v1/pin", json={"version": first.version}).raise_for_status()
    with PolicyClient(server.url) as client:
        assert client.policy.snapshot.splits == first.snapshot.splits and client.best(idle) == "coupon"


def test_a_kill_in_mid_stream_changes_neither_the_count_nor_the_sample(broker, start, tmp_path):
    topic, lines = Topic(broker, partitions=3), [json.dumps(row).encode() for row in offer_rows(12_000)]
    flags = (*topic.flags, "--features", "idle,region,shoe", "--one-step", "--sample-size", 2000)
    topic.write(lines[:3000])
    server = start("run", *flags)
    server.until(lambda: server.status()["checkpoint"]["timestamp"] and server.status()["transitions"])
    topic.write(lines[3000:7000])
    server.kill()
    topic.write(lines[7000:])
    resumed = start("run", *flags, fresh=True)
    servers = resumed, start("run", *flags, "--state-dir", "calm", "--policy-topic", f"{topic.name}-calm")
    policies = [server.published(12_000) for server in servers]
    replica = start("serve", *topic.flags)
    assert replica.published(12_000).rules and [policy.transitions for policy in policies] == [12_000] * 2
    assert [server.stop() for server in servers] == [0, 0]
    learners = (FeatureSPD.load(max((tmp_path / name).glob("checkpoint-*"))) for name in ("spdstream-state", "calm"))
    killed, calm = (np.sort(learner._sample.log().reward) for learner in learners)
    assert len(killed) == 2000 and np.array_equal(killed, calm)
    assert share_of_gain(policies[0]) > max(share_of_gain(policies[1]) - 0.02, 0.96)
