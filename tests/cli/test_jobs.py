"""`decide`, `load` and `act`, and their likes for frames, against the real service."""

import csv
import json
import random

import pandas as pd
import polars as pl
import pytest

from spdstream import PolicyClient
from testbed.ledgers import DAY, T0

FLAGS = ("--features", "idle", "--one-step", "--rollout", 0.5, "--salt", "s", "--ledger-keep", "9000d")
ROLES = ("--unit", "customer", "--default", "rule", "--allowed", "allowed")
AT = T0 + 20 * DAY


def trial(effect=5, first=0):
    rng, records = random.Random(0), []
    for unit in range(first, first + 1500):
        action, about = rng.choice(["none", "mail"]), {"unit": f"old{unit}", "time": T0 + unit % 10 * DAY}
        records.append({"spdstream": "decision", **about, "state": {"idle": unit % 30}, "action": action})
        records.append({"spdstream": "outcome", **about, "reward": rng.gauss(effect * (action == "mail"), 1)})
    return records


def customers(size=1000):
    allowed = [["none"] if unit % 2 else ["none", "mail"] for unit in range(size)]
    return pd.DataFrame({"customer": range(size), "idle": range(size), "rule": "none", "allowed": allowed})


def decisions(server):
    return server.digested()["ledger"]["decisions"]


@pytest.fixture
def server(start):
    server = start("run", *FLAGS)
    server.record(trial())
    return server


def test_a_file_is_decided_once_even_if_the_policy_changes(server, cli, tmp_path):
    customers().assign(idle=lambda frame: frame.idle % 30).to_parquet(tmp_path / "in.parquet")
    job = ("decide", "in.parquet", *ROLES, "--at", AT, "--url", server.url)
    assert "Decided for 1,000 rows" in cli(*job, "-o", "send.parquet")
    sent = pd.read_parquet(tmp_path / "send.parquet")
    assert list(sent.columns[4:]) == ["action", "probability", "arm", "decision_id", "reason"]
    assert set(sent.action[sent.customer % 2 == 1]) == set(sent.action[sent.arm == "control"]) == {"none"}
    assert set(sent.action[(sent.customer % 2 == 0) & (sent.arm == "learned")]) == {"mail"}
    assert decisions(server) == 2500

    server.record(trial(-50, 1500))
    assert server.policy().best({"idle": 3}) == "none"
    assert "recorded 1,000 of them" in cli(*job, "-o", "again.csv")
    again = pd.read_csv(tmp_path / "again.csv")
    assert again.action.tolist() == sent.action.tolist() and again.arm.tolist() == sent.arm.tolist()
    assert decisions(server) == 4000 and not server.status()["skipped"].get("conflict")

    cli("act", "spdstream-state/policy.json", "in.parquet", *ROLES[2:], "-o", "acted.parquet")
    assert "record" in cli.stderr and set(pd.read_parquet(tmp_path / "acted.parquet").action) == {"none"}
    assert decisions(server) == 4000


def test_ids_with_thousands_separators_are_the_same_units(server, cli, tmp_path):
    plain = pd.DataFrame({"customer": range(990, 1050), "idle": 3, "rule": "none", "allowed": "none|mail"})
    for name, frame in (("plain", plain), ("formatted", plain.assign(customer=plain.customer.map("{:,}".format)))):
        frame.assign(at=AT + 60, paid=5).to_csv(tmp_path / f"{name}.csv", index=False)
        cli("decide", f"{name}.csv", "-o", f"{name}-out.csv", *ROLES, "--at", AT, "--url", server.url)
        roles = ("--unit", "customer", "--time", "at", "--reward", "paid")
        cli("load", f"{name}.csv", "--as", "outcomes", *roles, "--url", server.url)
    one, other = (pd.read_csv(tmp_path / f"{name}-out.csv") for name in ("plain", "formatted"))
    assert one.decision_id.tolist() == other.decision_id.tolist() and other.customer.iloc[-1] == "1,049"
    assert decisions(server) == server.status()["ledger"]["outcomes"] == 1560


def test_a_bad_row_is_named_and_nothing_is_recorded(server, cli, tmp_path):
    good = "customer,idle,rule,allowed\n" + "".join(f"{unit},3,none,none|mail\n" for unit in range(50))
    for row, cause in {
        "7,3,none,none|mail": "has an earlier row",
        "x,3,mail,none": "default",
        "1.23457E+11,3,none,none": "lost digits",
        ",3,none,none": "customer",
        "x,3,none,": "allowed",
    }.items():
        (tmp_path / "in.csv").write_text(f"{good}{row}\n")
        error = cli("decide", "in.csv", "-o", "out.csv", *ROLES, "--url", server.url, fails=True)
        assert "line 52" in error and cause in error and "nothing was recorded" in error
    (tmp_path / "in.csv").write_text(good)
    assert "much like" in cli(
        "decide", "in.csv", "-o", "out.csv", *ROLES[:2], "--default", "rul", "--url", server.url, fails=True
    )
    (tmp_path / "in.csv").write_text(good.replace("idle", "days"))
    assert "idle" in cli("decide", "in.csv", "-o", "out.csv", *ROLES, "--url", server.url, fails=True)
    assert decisions(server) == 1500 and not (tmp_path / "out.csv").exists()

    (tmp_path / "in.csv").write_text("customer,idle,name\n007,3,=1+1\n")
    cli("decide", "in.csv", "-o", "out.csv", *ROLES[:2], "--default", "none", "--url", server.url)
    (row,) = csv.DictReader((tmp_path / "out.csv").open())
    assert row["customer"] == "007" and row["name"] == "'=1+1" and row["decision_id"].endswith(":007")


def test_loading_twice_counts_once_and_like_orders_count_each(start, cli, tmp_path):
    server = start("run", *FLAGS)
    sends = "".join(
        f"{unit},2024-01-0{unit % 5 + 1} 02:00,{unit},{['none', 'mail'][unit % 2]},0.5\n" for unit in range(20)
    )
    (tmp_path / "sends.csv").write_text(f"customer,sent,idle,what,p\n{sends}")
    (tmp_path / "orders.csv").write_text(
        "customer,day,paid,off\n0,2024-01-01,10,1\n0,2024-01-01,10,1\n1,2024-01-02,5,0\n"
    )
    who = ("--unit", "customer", "--url", server.url)
    old = ("load", "sends.csv", "--as", "decisions", *who, "--time", "sent", "--action", "what", "--probability", "p")
    orders = ("load", "orders.csv", "--as", "outcomes", *who, "--time", "day", "--reward", "paid - off")
    assert "Loaded 20 decisions" in cli(*old) and "reward of 23.00" in cli(*orders)
    assert "20 records had been loaded before" in cli(*old) and "3 records had been loaded before" in cli(*orders)
    assert decisions(server) == 20
    (story,) = json.loads(cli("why", 0, "--url", server.url, "--json"))["decisions"]
    assert story["probability"] == 0.5 and server.status()["ledger"]["reward"] == 23

    (tmp_path / "orders.csv").write_text("customer,day,paid,off\n2,2024-01-03,10,1\n3,2024-01-04,ten,1\n")
    assert "line 3" in cli(*orders, fails=True)
    (tmp_path / "orders.csv").write_text("customer,day,paid,off\n2,45294,10,1\n")
    assert "set --unit" in cli(*orders, "--unit", "client", fails=True)
    assert "45294 would be a moment of 1970" in cli(*orders, fails=True)
    assert server.digested()["ledger"]["outcomes"] == 3


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_frames_come_back_with_their_decisions(server, kind):
    frame = kind(customers(200))
    with PolicyClient(server.url) as client:
        first, again = (client.decide_many(frame, "customer", "rule", "allowed", at=AT) for _ in range(2))
        assert type(first) is type(frame) and list(first["action"]) == list(again["action"])
        assert set(first["action"]) == {"none", "mail"} and set(list(first["action"])[1::2]) == {"none"}
        orders = kind(pd.DataFrame({"customer": [0, 0], "paid": 3.0, "at": AT + 60}))
        for _ in range(2):
            client.outcome_many(orders, "customer", "paid", "at")
        with pytest.raises(ValueError, match=r"row 1: .*nothing was recorded"):
            client.decide_many(frame, "customer", "mail", "allowed", at=AT + DAY)
    held = server.digested()["ledger"]
    assert (held["decisions"], held["outcomes"]) == (1700, 1502)


def test_a_default_in_text_comes_back_as_the_list_of_actions_spells_it(server):
    frame, allowed = customers(200).assign(rule="(mail, 10)"), [("mail", 10), ("mail", 20)]
    with PolicyClient(server.url) as client:
        actions = client.decide_many(frame, "customer", "rule", allowed, at=AT + 9 * DAY)["action"]
    assert set(actions) == set(allowed)
