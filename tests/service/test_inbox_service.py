"""The service as a process, with no broker."""

import json
import resource
import shutil
import subprocess
import time
from pathlib import Path

import pytest

from spdstream import SPD, FeatureSPD, Policy, PolicyClient
from spdstream.classic import FiniteHorizonSPD
from spdstream.mdp import systems
from testbed.harness import command, largest_difference, wait_for
from testbed.ledgers import outcome
from tests.samples import garnet_log, garnet_rows, learned, rows_of


@pytest.fixture
def state(tmp_path):
    return tmp_path / "spdstream-state"


def test_what_was_acknowledged_survives_a_kill_and_a_torn_checkpoint(start, state):
    rows, server = garnet_rows(3000), start("run", "--publish-every", 1000)
    server.post(rows[:1000]), server.published(1000), server.post(rows[1000:2000])
    server.until(lambda: server.status()["transitions"] == 2000)
    assert server.stop() == 0

    server = start("run", "--publish-every", 1000)
    version = server.published(2000).version
    server.post(rows[2000:]), server.kill()
    newest = max(state.glob("checkpoint-*.zip"))
    newest.write_bytes(newest.read_bytes()[:-100])
    server = start("run")
    policy = server.published(3000)
    assert policy.transitions == 3000 and policy.version > version and "damaged" in server.log
    assert largest_difference(policy, learned(rows).policy()) < 1e-8


def test_restarts_that_would_misread_the_state_are_refused(start, cli, state):
    server = start("run", "--half-life", 500)
    server.post(garnet_rows(200)), server.published(200)
    assert "another learner is using" in cli("run", "--port", 0, fails=True)
    assert "Address already in use" in cli(
        "run", "--state-dir", "other", "--port", server.url.rpartition(":")[2], fails=True
    )
    server.stop()
    assert "half_life 500" in cli("run", "--port", 0, fails=True)
    assert "--state unset" in cli("run", "--port", 0, "--half-life", 500, "--bin", "state=1,2", fails=True)

    server = start("run", "--half-life", 500, "--gamma", 0.5, "--caution", 0)
    server.until(lambda: server.policy().snapshot.learner["gamma"] == 0.5)
    assert server.policy().transitions == 200 and server.stop() == 0
    for path in state.glob("checkpoint-*.zip"):
        data = bytearray(path.read_bytes())
        data[200] ^= 1
        path.write_bytes(data)
    done = subprocess.run(command("run", "--port", 0, "--state-dir", state), capture_output=True, text=True)
    assert done.returncode == 1 and "every checkpoint" in done.stderr


def test_a_full_disk_loses_nothing_acknowledged(start):
    def allow_files_of(size):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    server = start("run")
    server.post(rows_of(garnet_log(6000, model=systems.garnet(4000, 2))))
    version = server.published(6000).version
    server.stop()
    server, acknowledged = start("run"), 6000
    allow_files_of(40_000)  # room for some requests, but not for a checkpoint
    while (response := server.http.post("/v1/transitions", json=garnet_rows(200))).status_code == 200:
        acknowledged += 200
    assert response.status_code == 503 and acknowledged > 6000
    server.until(lambda: server.metric("checkpoint_failures_total") and server.metric("trouble", part="checkpoint"))
    assert server.policy().transitions == 6000 and server.policy().version >= version
    server.kill()
    assert start("run").published(acknowledged).transitions == acknowledged


def test_limits_hold_and_a_full_inbox_pushes_back(start, state):
    server = start("run", "--max-inbox-bytes", 2000, "--max-states", 2, "--publish-every", 2)
    rows = [[0, "a", 1, 1.0]] * 100
    server.post([*rows, [0, "a", 2, 1.0]])
    refused = server.http.post("/v1/transitions", json=rows)
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "1") and "max_inbox_bytes" in refused.text
    server.until(lambda: server.http.post("/v1/transitions", json=rows).status_code == 200)
    assert server.published(200).transitions == 200 and server.status()["rejected_by_reason"] == {"limit": 1}
    letter = json.loads((state / "dead-letters.jsonl").read_text())
    assert (letter["offset"], json.loads(letter["value"])) == (100, [0, "a", 2, 1.0]) and "max_states" in letter[
        "error"
    ]


def test_a_dead_learner_ends_the_process(start, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("from spdstream import SPD\nSPD.learn_many = lambda *_: 1 / 0\n")
    server = start("run", fresh=True, env={"PYTHONPATH": str(tmp_path)})
    server.post([0, 0, 0, 1])
    assert server.process.wait(60) == 1 and "ZeroDivisionError" in server.log and "Traceback" not in server.log


def test_open_episodes_and_the_recipe_survive_a_restart(start):
    arguments = ("run", "--episode", "shop", "--state", "stock,region", "--bin", "stock=10", "--cost", "spent")
    server = start(*arguments)
    server.post({"shop": 1, "stock": 3, "region": "n", "action": "order", "spent": 5})
    server.until(lambda: server.status()["open_episodes"] == 1 and server.status()["checkpoint"]["timestamp"])
    server.kill()
    server = start(*arguments)
    server.post({"shop": 1, "stock": 30, "region": "n", "action": "wait", "spent": 0, "done": True})
    assert server.published(2).value({"stock": 9.5, "region": "n"}) == -5
    decision = server.http.post("/v1/act", json={"state": {"region": "n", "stock": 12}}).json()
    assert (decision["action"], decision["fallback"]) == ("wait", False)


def test_the_classic_learner_runs_with_a_horizon(start):
    arguments = ("run", "--learner", "classic", "--n-states", 12, "--n-actions", 3, "--horizon", 4)
    rows, expected, server = garnet_rows(2000), FiniteHorizonSPD(12, 3, 4), start(*arguments)
    expected.learn_many(rows)
    server.post([*rows[:1000], [12, 0, 0, 1], [0, 0, 0, 7]]), server.published(1000), server.kill()
    server = start(*arguments)
    server.post(rows[1000:])
    assert server.published(2000).snapshot.states == expected.policy().snapshot.states
    assert server.metric("records_refused_total", reason="reward_range") == 1 and server.status()["rejected"] == 2
    codes = [server.http.post("/v1/act", json={"state": 1, "period": period}).status_code for period in (3, 4, None)]
    assert codes == [200, 422, 422]


def test_the_gate_serves_the_log_until_a_policy_is_proven(start):
    rows, server = garnet_rows(9000), start("run", "--gate")
    server.post(rows[:4000])
    policy = server.published(4000)
    assert policy.snapshot.gate == "logged" and max(policy.probabilities(0).values()) < 0.5
    assert "too little data" in server.status()["lift"]["problem"] and server.metric("lift") is None
    server.post(rows[4000:4300]), server.published(4300), server.kill()  # in the middle of the trial

    server = start("run", "--gate")
    server.post(rows[4300:6000])
    server.until(lambda: server.policy().snapshot.gate == "proven" and server.status()["lift"]["transitions"] == 2000)
    assert server.policy().transitions == 4000 and server.metric("lift_low") > 0 and server.metric("gate_closed") == 0


def test_drift_shows_in_the_log_and_the_metrics(start):
    server = start("run", "--half-life", 5000)
    for total in range(5000, 30_001, 5000):
        server.post(garnet_rows(5000, total)), server.published(total)
    assert server.metric("drift_signals_total") == 0
    server.post(rows_of(garnet_log(5000, model=systems.garnet(12, 3, reward_seed=9)))), server.published(35_000)
    assert server.metric("drift_signals_total") == 1 and "drift" in server.log


def test_starting_from_history(start, cli):
    cli("fit", "--save-learner", "history", stdin="".join(json.dumps(row) + "\n" for row in garnet_rows(500)))
    assert "other --state or --bin" in cli(
        "run", "--port", 0, "--from-learner", "history", "--bin", "state=1", fails=True
    )
    for total in (600, 700):  # the second start must not add the history again
        server = start("run", "--from-learner", "history")
        server.post(garnet_rows(100))
        assert server.published(total).transitions == total and server.stop() == 0


def test_stored_data_of_format_1_still_opens(start, state):
    stored = Path(__file__).parents[1] / "formats" / "1"
    expected = Policy.load(stored / "policy.json")
    assert expected.best({"stock": 3}) == "order" and expected.budgets["orders"].met
    assert SPD.load(stored / "checkpoint-00000001.zip").transitions == 120
    assert FiniteHorizonSPD.load(stored / "classic.zip").transitions == 50
    shutil.copytree(stored, state)
    server = start("run", "--config", stored / "settings.toml")
    policy = server.published(122)  # one open episode in the checkpoint, and two rows in the inbox
    assert policy.transitions == 122 and policy.version > expected.version and policy.states == expected.states


def test_stored_data_of_format_2_still_opens(start, state):
    stored = Path(__file__).parents[1] / "formats" / "2"
    expected = Policy.load(stored / "policy.json")
    assert [expected.best({"idle": idle, "plan": "plus"}) for idle in (5, 55)] == ["none", "coupon"]
    assert FeatureSPD.load(stored / "checkpoint-00000001.zip").predict_one({"idle": 55, "plan": "plus"}) == "coupon"
    shutil.copytree(stored, state)
    server = start("run", "--config", stored / "settings.toml")
    repeated = {"unit": 0, "reward": 1000, "id": 0, "time": 5}
    server.http.post("/v1/outcomes", json=[repeated, *({"unit": "clock", "reward": 0, "time": t} for t in (999, 999))])
    assert server.published(301).transitions == 301  # one decision was still waiting in the join
    status = server.digested()
    assert status["skipped"]["repeated"] == 1 and status["experiment"]["units"]["explorer"] == 301


def test_a_full_inbox_that_was_learned_takes_requests_after_a_kill(start):
    rows = [[0, 0, 0, 1]] * 100
    server = start("run", "--max-inbox-bytes", 1000, "--publish-every", 1000)
    server.post(rows), server.published(100)
    assert server.http.post("/v1/transitions", json=rows).status_code == 503
    server.kill()
    server = start("run", "--max-inbox-bytes", 1000)
    server.until(lambda: server.http.post("/v1/transitions", json=rows).is_success)
    assert server.published(200).transitions == 200


def test_a_client_follows_a_served_file_back_to_an_older_version(start, tmp_path):
    old, new = (learned([("s", name, "s", 1)]).policy().amended(version=k) for k, name in ((1, "old"), (2, "new")))
    new.save(tmp_path / "policy.json")
    with PolicyClient(start("serve", "policy.json").url, refresh_every=0.1) as client:
        assert client.best("s") == "new"
        old.save(tmp_path / "policy.json")
        wait_for(lambda: client.best("s") == "old", 20)


def test_the_count_of_refused_records_survives_a_restart(start):
    server = start("run")
    server.http.post("/v1/records", json=[{"spdstream": "outcome", "unit": 1, "time": "never"}])
    server.until(lambda: server.status()["rejected"]), server.stop()
    assert start("run").status()["rejected"] == 1


def test_a_kill_after_a_logs_first_outcome_repeats_none_of_the_rows_that_waited(start):
    """The restart reads in one run what came in several, so other rows would be waiting when the outcome is met."""

    def rows(at):
        return [{"who": who, "at": time.time() - 1000 + at, "state": "s", "action": "go", "reward": 1} for who in "abc"]

    flags = ("run", "--episode", "who", "--time", "at", "--outcome-wait", 0, "--gamma", 0.9)
    server = start(*flags, "--publish-every", 1000)
    server.post(rows(0) + rows(10)), server.published(3), server.post(rows(20))
    server.until(lambda: server.status()["transitions"] == 6)
    server.post([outcome("a", time.time() - 975, 100), *rows(30)])
    server.until(lambda: server.status()["ledger"]["decisions"] == 6)
    server.kill()
    status = start(*flags).digested()
    assert (status["ledger"]["decisions"], status["ledger"]["reward"]) == (6, 106)
    assert status["transitions"] + status["open_episodes"] == 12
