"""Budgets in money, on the real service."""

from itertools import product

import httpx
import numpy as np
import pytest

from spdstream import PolicyClient
from spdstream.service.spent import MoneyBudget, measured
from testbed.ledgers import DAY, T0, Ledger, decision, outcome
from testbed.systems.meal_kits import a_week_of_discounts


def explorers_given(server, action, week):
    terms = {"default": "none", "allowed": ["none", *{"off20", action}], "time": T0 + 7 * week * DAY}
    asked = [{"unit": unit, "state": {"plan": "family"}} | terms for unit in range(3000)]
    answers = server.http.post("/v1/decide", json=asked).raise_for_status().json()
    return np.mean([answer["action"] == action for answer in answers if answer["arm"] == "explorer"])


def test_explorers_keep_to_a_budget_in_money_while_there_is_no_policy(start, tmp_path):
    (tmp_path / "own.toml").write_text('[[budgets]]\nname = "off"\nmetric = "discount"\nlimit = 1500\nper = "7d"\n')
    flags = ("--features", "plan", "--look-ahead", "300d", "--explorers", 0.5, "--salt", "s", "--ledger-keep", "9000d")
    server = start("run", *flags, "--config", "own.toml")
    with PolicyClient(server.url) as client:
        assert a_week_of_discounts(client, np.arange(3000), 0, np.random.default_rng(0))[0] > 2500
    server.until(lambda: server.digested() and server.policy().snapshot.untried_share < 1, 30)
    assert not server.policy().states and 0.02 < explorers_given(server, "off20", 1) < 0.1  # and not 0.4
    assert "the control alone" not in server.log  # as it would, if that job ran every night


@pytest.mark.parametrize("limit", [4000, 200])
def test_money_is_steered_to_its_limit_or_is_trouble(start, tmp_path, limit):
    (tmp_path / "own.toml").write_text(f'[[budgets]]\nname = "off"\nmetric = "discount"\nlimit = {limit}\nper = "7d"\n')
    flags = ("--features", "plan", "--one-step", "--rollout", 0.8, "--salt", "s", "--ledger-keep", "9000d")
    server, rng, spent = start("run", *flags, "--config", "own.toml"), np.random.default_rng(0), []
    with PolicyClient(server.url) as client:
        for week in range(6 if limit > 200 else 3):
            spent.append(a_week_of_discounts(client, np.arange(6000), week, rng)[0])
            status = server.digested()
    if limit > 200:  # with no budget it would be about 21,000
        assert np.mean(spent[2:]) == pytest.approx(limit, rel=0.1) and status["spending"][0]["spent"] == spent[-1]
        assert 0 < explorers_given(server, "off30", 6) < 0.15  # with no budget, a new action gets over 0.9
    else:
        assert "the control alone" in str(status["trouble"])


def test_money_goes_to_those_who_gain_most_by_it_although_everyone_gains(start, tmp_path):
    """For each unit of money, a family's discount earns 0.93, and a couple's 0.5."""
    (tmp_path / "own.toml").write_text('[[budgets]]\nname = "off"\nmetric = "discount"\nlimit = 9000\nper = "7d"\n')
    flags = ("--features", "plan", "--one-step", "--explorers", 0.4, "--rollout", 0.5, "--ledger-keep", "9000d")
    server, rng = start("run", *flags, "--salt", "s", "--config", "own.toml"), np.random.default_rng(0)
    with PolicyClient(server.url) as client:
        for week in range(2):
            a_week_of_discounts(client, np.arange(6000), week, rng, lifts=(0.6, 0.2))
            server.digested()
    family, couple = (server.policy().probabilities({"plan": plan})["off20"] for plan in ("family", "couple"))
    assert couple == 0 and family == pytest.approx(1.5 / 12.6 * 2, rel=0.2)


def spent_in(tmp_path, records):
    ledger = Ledger(tmp_path).add(records)
    with ledger.reading() as reader:
        findings = ledger.analysis.study(reader, ledger.folder.manifest)
        budget = MoneyBudget("off", "discount", 100, 7 * DAY)
        spent = measured(reader, budget, findings, ledger.stages.mapper.decode_steps)
    ledger.close()
    return spent


@pytest.mark.parametrize(
    ("traffic", "days", "cut"),
    [*product(["steady", "by day", "nightly", "weekly"], [3.5, 20.6], [0]), ("nightly", 1.5, 110), ("weekly", 15, 830)],
)
def test_a_period_holds_all_of_steady_traffic_and_each_job_once(tmp_path, traffic, days, cut):
    """There are 840 decisions a week, which cost 1 each. Each job begins ten minutes earlier than the last.

    The latest job has `cut` decisions still to make.
    """
    number = np.arange(840 * 3)
    times = {
        "steady": number / 120,
        "by day": number // 120 + 0.375 + number % 120 / 240,
        "nightly": number // 120 * (1 - 1 / 144) + number % 120 / DAY,
        "weekly": number // 840 * (7 - 1 / 144) + number % 840 / DAY,
    }[traffic]
    records = [
        record
        for unit, time in enumerate((T0 + DAY * times[: np.count_nonzero(times < days) - cut]).tolist())
        for record in (decision(unit, time), outcome(unit, time, 0, metrics={"discount": 1}))
    ]
    spent = spent_in(tmp_path, records)
    assert spent.latest == pytest.approx(min(840 - cut, len(records) / 2), abs=1)
    if days > 7 or traffic != "weekly":  # one job does not show how often it runs
        assert spent.decisions == pytest.approx(840, rel=0.002 if days > 7 else 0.05)


@pytest.mark.parametrize("drift", [-600, 0, 600])
def test_a_period_holds_each_weekday_once_although_the_job_drifts(tmp_path, drift):
    records = [decision(unit, T0 + night * (DAY + drift) + unit) for night in range(17) for unit in range(10)]
    assert np.bincount(spent_in(tmp_path, records).age.astype(int)).tolist() == [70, 70, 30]


def test_a_sample_of_the_decisions_costs_what_all_of_them_did(tmp_path, monkeypatch):
    monkeypatch.setattr("spdstream.service.spent._MOST_ROWS", 200)
    records = [decision(unit, T0 + week * 7 * DAY) for week in range(2) for unit in range(2000)]
    paid = {"metrics": {"discount": 1}}
    records += [outcome(unit, T0 + week * 7 * DAY, 0, **paid) for week in range(2) for unit in range(0, 2000, 20)]
    rows = spent_in(tmp_path, records).rows
    assert len(rows) < 300 and rows.reward.mean() == pytest.approx(0.05)


@pytest.mark.parametrize("costs", [{"off20": 5.0}, {"off20": 5.0, "none": 1.0}])
def test_fixed_costs_are_of_the_learned_arm_and_not_of_a_loaded_trial(start, tmp_path, costs):
    named = ", ".join(f"{action} = {cost}" for action, cost in costs.items())
    (tmp_path / "own.toml").write_text(f'[[budgets]]\nname = "off"\ncosts = {{ {named} }}\nlimit = 0.5\n')
    flags = ("--features", "plan", "--one-step", "--rollout", 0.8, "--salt", "s", "--ledger-keep", "9000d")
    server, rng = start("run", *flags, "--config", "own.toml"), np.random.default_rng(0)
    trial = [(unit, T0 - (7 + unit % 11) * DAY, unit % 2) for unit in range(10_000, 16_000)]
    records = [decision(unit, at, state={"plan": "couple"}, action=["none", "off20"][k]) for unit, at, k in trial]
    records += [outcome(unit, at + 60, rng.normal(k)) for unit, at, k in trial]
    httpx.post(f"{server.url}/v1/records", json=records).raise_for_status()
    server.digested()
    with PolicyClient(server.url) as client:
        for week in range(2):
            a_week_of_discounts(client, np.arange(3000), week, rng)
            status = server.digested()
    can_be_kept = "none" not in costs
    assert status["spending"][0]["spent"] == pytest.approx(0.5 if can_be_kept else 1, abs=0.15)
    assert ("of the budget 'off', which is 0.5" in str(status["trouble"])) != can_be_kept
