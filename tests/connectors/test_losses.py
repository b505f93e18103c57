"""Rows and money that are left out, and ids that do not stand for one unit each."""

import json
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from spdstream.data.limits import Limits
from spdstream.forecast.identity import identity_doubts
from spdstream.forecast.losses import uneven_loss
from spdstream.service.checking import Checker
from spdstream.service.protocols import Values
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages
from testbed.ledgers import T0, Worked, decision

ROWS = 800
AB = "fit log.csv --action offer --reward revenue --one-step --holdout 0.5"
JOINED = "fit log.csv --action offer --one-step --episode user --time at --holdout 0.5 --outcomes orders.csv"


@pytest.fixture
def shop():
    """A coupon earns 0.7 × 16, and none earns 0.3 × 20."""
    rng = np.random.default_rng(0)
    offer = rng.choice(["coupon", "none"], ROWS)
    revenue = np.where(offer == "coupon", 16.0 * (rng.random(ROWS) < 0.7), 20.0 * (rng.random(ROWS) < 0.3))
    user, at = np.array([f"k{row}" for row in range(ROWS)], object), 1.7724e9 + 60 * np.arange(ROWS)
    return {"user": user, "at": at, "offer": offer, "revenue": revenue}


def means(command):
    return {arm["action"]: arm["mean"] for arm in json.loads(command.out)["comparison"]}


def true_means(shop):
    return pytest.approx({offer: shop["revenue"][shop["offer"] == offer].mean() for offer in ("coupon", "none")})


def apart(shop, **changed):
    log = {name: shop[name] for name in ("user", "at", "offer")}
    orders = {"user": shop["user"], "at": shop["at"] + 5, "reward": shop["revenue"]} | changed
    return {"log": log, "orders": {name: column[shop["revenue"] > 0] for name, column in orders.items()}}


def test_an_empty_reward_names_its_cure_and_skipping_it_is_unsafe(command, shop):
    said = command(AB, log=shop | {"revenue": np.where(shop["revenue"], shop["revenue"], np.nan)})
    assert "--missing-reward 0" in said and "--skip-bad-rows" not in said
    assert "UNSAFE lift" in command(f"{AB} --skip-bad-rows") and "--missing-reward 0" in command.warnings
    assert "unsafe to judge by" in command(AB.replace("--holdout 0.5", "--skip-bad-rows"))
    command(f"{AB} --missing-reward 0 --json")
    assert means(command) == true_means(shop) and json.loads(command.out)["verdict"].startswith("Use")


def test_other_errors_name_their_cures(command, shop):
    assert "an action such as none" in command(
        AB, log=shop | {"offer": np.where(shop["offer"] == "none", "", "coupon")}
    )
    assert "of the rows were refused or left out" in command(f"{AB} --skip-bad-rows") and "unsafe" in command.warnings
    assert "distorts" in command(f"{AB} --reward-range 0,18", log=shop) and "--skip" not in command.error
    assert "UNSAFE lift" in command(f"{AB} --reward-range 0,18 --skip-bad-rows")


def test_an_even_loss_casts_doubt_only_if_it_is_large(command, shop):
    for every, is_used in ((10, False), (100, True)):
        revenue = np.where(np.arange(ROWS) % every, shop["revenue"], np.nan)
        said = command(f"{AB} --skip-bad-rows", log=shop | {"revenue": revenue})
        assert "UNSAFE" not in said and ("Use this policy" in said) == is_used


def test_a_filter_is_unsafe_only_if_it_follows_the_action(command, shop):
    assert "UNSAFE lift" in command(f"{AB} --where 'revenue > 0'", log=shop) and "fail --where" in command.warnings
    assert "Use this policy" in command(f"{AB} --where 'half == 0'", log=shop | {"half": np.arange(ROWS) % 2})
    offers = np.where(np.arange(ROWS) % 4, shop["offer"], "test")
    assert "Use this policy" in command(f"{AB} --where \"offer != 'test'\"", log=shop | {"offer": offers})


def test_refused_outcomes_are_unsafe(command, shop):
    reward = np.where(shop["offer"] == "coupon", "$16", "20")
    assert "UNSAFE lift" in command(f"{JOINED} --skip-bad-rows", **apart(shop, reward=reward))
    assert "of the outcomes were refused" in command.warnings


def test_outcomes_find_their_units_in_any_case(command, shop):
    command(
        f"{JOINED} --ends-at-last-row --json",
        **apart(shop, user=np.where(shop["offer"] == "coupon", [f" {u.upper()}" for u in shop["user"]], shop["user"])),
    )
    assert means(command) == true_means(shop) and not command.warnings


def test_money_of_unknown_units_withholds_the_advice(command, shop):
    said = command(JOINED, **apart(shop, user=np.where(shop["offer"] == "coupon", "x" + shop["user"], shop["user"])))
    assert "belongs to no decision" in said and "Use this policy" not in said


@pytest.mark.parametrize("placeholder", ["1970-01-01T00:00:00Z", "1900-01-01T00:00:00Z", "2001-01-01T00:00:00Z"])
def test_money_under_a_placeholder_date_is_no_history(command, shop, placeholder):
    times = np.datetime_as_string((shop["at"] + 5).astype("datetime64[s]"), timezone="UTC")
    is_lost = (shop["offer"] == "coupon") & (np.arange(ROWS) % 5 > 0)
    said = command(JOINED, **apart(shop, at=np.where(is_lost, placeholder, times)))
    assert "belongs to no decision" in said and "Use this policy" not in said
    assert "belongs to no" not in command(JOINED, **apart(shop, at=np.where(is_lost, "2025-01-01T00:00:00Z", times)))


@pytest.mark.parametrize(
    "line", [JOINED, "fit log.csv --action offer --reward revenue --one-step --episode user --holdout 0.5"]
)
def test_two_spellings_and_placeholders_are_unsafe(command, shop, line):
    units = np.array([f"k{row % 100}" for row in range(ROWS)], object)
    for user, text in (
        (np.where(np.arange(ROWS) % 3, units, [unit.upper() for unit in units]), "100 of 100 ids are also written"),
        (np.where(np.arange(ROWS) % 4, units, "undefined"), "'undefined', a placeholder, holds 25% of the decisions"),
        (np.where(np.arange(ROWS) % 4, units, "0"), "one id, perhaps a placeholder, holds 25%"),
    ):
        tables = apart(shop | {"user": user}) if line == JOINED else {"log": shop | {"user": user}}
        assert "UNSAFE" in command(line, **tables) and command.warnings.count(text) == 1


def test_ids_in_mixed_case_and_busy_units_are_no_fault():
    rng, letters = np.random.default_rng(0), list("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789")
    ids = Counter(map("".join, rng.choice(letters, (20_000, 5))))
    assert identity_doubts(ids) == identity_doubts(Counter({f"u{rank}": 1000 // rank for rank in range(3, 500)})) == []


def test_chance_alone_is_hardly_ever_uneven():
    rng, rows = np.random.default_rng(0), Counter(a=2000, b=300, c=5)
    losses = (
        Counter({key: rng.binomial(size, rate) for key, size in rows.items()}) for rate in [0.001, 0.05, 0.9] * 300
    )
    assert sum(bool(uneven_loss(rows, lost)) for lost in losses) <= 2


def test_a_stream_that_refuses_one_action_more_is_unsafe(shop):
    stages = Stages(Fields(action="offer", reward="revenue", state=("plan",), one_step=True), Limits(), quiet=True)
    rows = zip(shop["offer"].tolist(), shop["revenue"].tolist(), strict=True)
    records = [json.dumps({"plan": "a", "offer": offer, "revenue": paid or None}).encode() for offer, paid in rows]
    stages.transitions(stages.decoder.decode(Values.of(records)))
    (checker := Checker(stages.inspector)).poll()
    assert "were refused, so the lift is unsafe" in checker.unsafe and checker.unsafe in checker.warnings


def test_the_service_warns_of_ids_too(tmp_path):
    units = [f"K{row % 50}" if row % 3 else f"k{row % 50}" if row % 2 else "undefined" for row in range(600)]
    with closing(Worked(tmp_path)) as ledger:
        findings = ledger.settle([decision(unit, T0 + 60 * row) for row, unit in enumerate(units)])
    checker = Checker(Stages(Fields(), Limits()).inspector, of_the_ledger=lambda: findings.review.unsafe)
    assert "ids are also written in another case" in checker.unsafe
    assert any("'undefined', a placeholder, holds 17% of the decisions" in text for text in findings.warnings)
