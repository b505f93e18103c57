"""A whole log under a look-ahead: silence is an ending, young decisions wait, and money is discounted by its delay."""

import json

import numpy as np
import pytest

from spdstream import Policy
from testbed.ledgers import DAY, T0, decision, outcome

ROLES = ("--episode", "customer", "--time", "at", "--state", "plan")
LOOK_AHEAD = 100


def shop(path, stays, gaps, rewards, customers=4000, slip=False):
    """A year of visits under a coin. Each action has its own chance of a return, mean gap in days, and reward."""
    rng, lines = np.random.default_rng(0), ["customer,at,plan,action,reward"]
    for customer in range(customers):
        day = rng.uniform(0, 365)
        while day < 365:
            action = int(rng.integers(2))
            lines.append(f"{customer},{T0 + day * DAY:.0f},basic,{'ab'[action]},{rewards[action]}")
            day += rng.exponential(gaps[action]) if rng.random() < stays[action] else np.inf
    path.write_text("\n".join(lines + [f"{k},4102444800,basic,a,10" for k in range(3 * slip)]))
    return max(
        reward / (1 - stay / (1 + gap / LOOK_AHEAD)) for stay, gap, reward in zip(stays, gaps, rewards, strict=True)
    )


@pytest.mark.parametrize(
    ("stays", "gaps", "rewards", "slip"),
    [
        ((0.95, 0.5), (7, 7), (10, 13), False),
        ((0.9, 0.9), (5, 20), (9, 10), False),
        ((0.9, 0.9), (5, 20), (9, 10), True),
    ],
    ids=["an upsell drives half away", "a reminder brings them sooner", "three rows are dated 2100"],
)
def test_the_better_action_and_its_value_are_found(cli, tmp_path, stays, gaps, rewards, slip):
    best = shop(tmp_path / "log.csv", stays, gaps, rewards, slip=slip)
    found = json.loads(cli("fit", "log.csv", *ROLES, "--look-ahead", f"{LOOK_AHEAD}d", "--json"))
    policy = Policy.load(tmp_path / "policy.json")
    assert policy.best({"plan": "basic"}) == "a" and policy.value({"plan": "basic"}) == pytest.approx(best, rel=0.06)
    assert 0.05 < found["skipped"]["ripening"] / found["transitions"] < 0.4 and "unstitched" not in found["skipped"]
    assert json.loads(cli("evaluate", "policy.json", "log.csv", "--json"))["skipped"] == found["skipped"]


@pytest.mark.parametrize("named", [False, True])
def test_a_refund_is_discounted_by_its_delay_and_awaited(cli, tmp_path, named):
    records = []
    for unit in range(200):
        names = {"decision_id": "d"} if named else {}
        records += [decision(unit, T0 + unit * DAY, **names), outcome(unit, T0 + unit * DAY, 10, done=True)]
        records += [outcome(unit, T0 + (unit + 20) * DAY, -6, **names)] * (unit + 20 < 200)
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, records)))
    found = json.loads(cli("fit", "log.jsonl", "--look-ahead", "50d", "--json"))
    policy = Policy.load(tmp_path / "policy.json")
    assert (found["transitions"], found["skipped"]) == (180, {"ripening": 20})
    assert policy.value(records[0]["state"]) == pytest.approx(10 - 6 * np.exp(-20 / 50), rel=1e-3)


def test_steps_have_no_place_under_a_look_ahead(cli, tmp_path):
    shop(tmp_path / "log.csv", (0.5, 0.5), (1, 1), (1, 1), customers=5)
    assert "excludes --step" in cli("fit", "log.csv", *ROLES, "--step", "at", "--look-ahead", "9d", fails=True)
