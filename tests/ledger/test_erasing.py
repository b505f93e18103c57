"""An erasure erases, and nothing that only one customer has is open to others."""

import socket
import time
from urllib.parse import quote

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdstream import Policy
from spdstream.policy.naming import Name, names_of, without
from spdstream.policy.snapshot import Choice, Entry, Snapshot, Split
from testbed.ledgers import DAY, T0, VISITS, decision, outcome, visits
from tests.ledger.traces import files_holding

TOWN = "Nether-Wallop"


def route(unit):
    return f"/v1/units/{quote(unit, safe='').replace('.', '%2E')}"


def of_a_villager(unit):
    """Sixty visits, in which a coupon makes all the difference."""
    records = []
    for visit in range(60):
        time, action = T0 + visit * DAY / 8, ["nothing", "coupon"][visit % 2]
        records += [decision(unit, time, {"town": TOWN}, action), outcome(unit, time + 60, 60 * (1 - visit % 2))]
    return records


@pytest.mark.parametrize("flag", ["--state", "--features"])
def test_a_value_is_served_only_while_two_units_have_it_and_goes_with_them(start, cli, tmp_path, flag):
    server, state = start(*VISITS[:5], "--gamma", 0, flag, "town"), tmp_path / "spdstream-state"
    server.record(visits(range(80), range(10), state=lambda unit, rng: {"town": "Leeds"}) + of_a_villager("alice"))
    assert TOWN.encode() not in server.policy().to_json() and "one unit only" in server.policy().snapshot.notes[-1]
    server.record(of_a_villager("bob"))
    server.until(lambda: server.policy().best({"town": TOWN}, default="coupon") == "nothing")
    version = server.policy().version
    assert {"policies.sqlite", "policy.json"} <= files_holding(TOWN, state)

    server.http.post("/v1/records", json=[outcome("alice", "never", 1)]).raise_for_status()
    assert "nothing was erased" in cli("erase", "Alice", "--url", server.url, fails=True)
    for unit in ("alice", "bob", "bob"):
        cli("erase", unit, "--url", server.url)
    assert not files_holding(TOWN, state) and not files_holding("alice", state) and TOWN not in server.log
    old = Policy.from_json(server.http.get(f"/v1/snapshots/{version}").content)
    assert old.best({"town": "Leeds"}) == "coupon" == server.policy().best({"town": "Leeds"})

    status = server.record(
        [outcome("alice", time.time(), -19.9, decision_id="long ago"), outcome("bob", time.time(), -1)]
    )
    assert status["skipped"] == {"erased": 2}
    server.until(lambda: not files_holding("alice", state))
    assert not files_holding(TOWN, state)


def test_states_that_tell_a_few_stores_apart_are_served(start):
    server = start(*VISITS, "--state", "store")
    server.record(visits(range(5), range(30), state=lambda unit, rng: {"store": unit}))
    assert len(server.policy().states) == 5


def test_every_id_that_is_accepted_can_be_erased_and_a_unit_can_come_back(start, cli):
    units = ["end\n", "line\nbreak", "\r", "a/b", "..", "a%2Fb", " pad ", "nul\0", "😀", "end"]
    server = start(*VISITS)
    server.record([decision(unit, T0, decision_id=k) for k, unit in enumerate(units)] + [outcome("end", 4e9, 1)])
    for k, unit in enumerate(units):
        assert server.http.get(route(unit)).json()["decisions"][0]["decision_id"] == str(k)
        assert server.http.delete(route(unit), params={"wait": 0}).is_success
    assert server.digested()["ledger"]["decisions"] == 0

    server.http.post("/v1/decide", json={"unit": "end", "state": "s", "default": "a"}).raise_for_status()
    server.record([outcome("end", time.time(), 50), outcome("end", 4e9, 1)])
    assert [paid["reward"] for paid in server.http.get(route("end")).json()["outcomes"]] == [50]

    server.http.post("/v1/records", json=[outcome("only refused", "never", 1)]).raise_for_status()
    assert "is erased" in cli("erase", "only refused", "--url", server.url)


def test_many_units_are_erased_in_one_pass(start, cli, tmp_path):
    server = start(*VISITS)
    relearned = server.record(visits(range(300), range(3)))["ledger"]["relearned"]
    lines = ["customer_id", *(f'"{unit}" ' for unit in range(198)), "", "0"]
    (tmp_path / "gone.csv").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    assert "200 units are erased" in cli("erase", 298, 299, "--from", "gone.csv", "--url", server.url)
    assert "1 id erased nothing" in cli.stderr and "'customer_id'" in cli.stderr
    status = server.digested()["ledger"]
    assert (status["decisions"], status["erased"], status["relearned"]) == (300, 200, relearned + 1)
    (tmp_path / "two.csv").write_text("200\n201,202\n")
    assert "line 2" in cli("erase", "--from", "two.csv", "--url", server.url, fails=True)
    (tmp_path / "broken.csv").write_text('"20\n3"\n')  # not the unit 203
    assert "nothing was erased" in cli("erase", "--from", "broken.csv", "--url", server.url, fails=True)


def test_a_stalled_export_is_cut_off_for_an_erasure(start):
    server, rng = start(*VISITS[:5], "--one-step", "--state", "level"), np.random.default_rng(0)
    server.record([decision(k % 50, T0 + k, {"level": 1, "text": rng.bytes(200).hex()}) for k in range(21_000)])
    with socket.socket() as reader:
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        reader.connect(("127.0.0.1", int(server.url.rpartition(":")[2])))
        reader.sendall(b"GET /v1/export?format=csv HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
        server.until(lambda: server.status()["ledger"]["work"].get("exporting") == 1)
        assert server.http.delete("/v1/units/7").status_code == 200 and "cut off" in server.log
        assert not reader.makefile("rb").read().endswith(b"0\r\n\r\n")  # so it cannot pass for a whole file


def test_the_state_folder_is_private_and_a_policy_file_elsewhere_is_not(start, tmp_path):
    (state := tmp_path / "home/state").mkdir(0o755, parents=True)
    (state / "dead-letters.old.jsonl").touch(0o644)
    flags = ("--state-dir", "~/state", "--policy-file", "served.json", "--approve")
    server = start(*VISITS, *flags, env={"HOME": str(tmp_path / "home")}, fresh=True, umask=0o022)
    server.record([*visits(range(20), range(5)), outcome(1, "never", 1)])
    server.until(lambda: (state / "dead-letters.jsonl").exists() and (state / "candidate.json").exists())
    server.kill()
    assert [path.name for path in (state, *state.rglob("*")) if path.stat().st_mode & 0o077] == []
    assert (tmp_path / "served.json").stat().st_mode & 0o777 == 0o644 and not (tmp_path / "~").exists()


@st.composite
def trees(draw):
    splits, leaves = [], [0]

    def grown(depth):
        if not depth or draw(st.integers(0, 3)) == 0:
            leaves[0] += 1
            return -leaves[0]
        splits.append(None)
        place, among = len(splits) - 1, tuple(draw(st.sets(st.sampled_from("abcd"), min_size=1, max_size=2)))
        splits[place] = Split("x", grown(depth - 1), grown(depth - 1), among=among, missing=draw(st.booleans()))
        return place

    grown(3)
    states = tuple(Entry(rule + 1, (rule,), (1.0,), 0.0, 1) for rule in range(leaves[0]))
    header = {"format": 2, "version": 1, "created_at": "", "transitions": 1, "learner": {"features": ["x"]}}
    return Policy(Snapshot(**header, states=states, splits=tuple(splits), fallback=Choice((0,), (1.0,))))


@given(trees(), st.sets(st.sampled_from("abcd")))
def test_a_tree_without_some_values_takes_them_for_unknown_and_is_otherwise_the_same(policy, texts):
    names = {Name(text, "x") for text in texts}
    kept = Policy.from_json(without(policy, names).to_json())
    assert names_of(kept).isdisjoint(names)
    for text in (*"abcd", None):
        assert kept.best({"x": text}) == policy.best({"x": "unknown" if text in texts else text})
