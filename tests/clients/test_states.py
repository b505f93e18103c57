"""A decision rests on the state as it is recorded, and its time orders it among the client's records."""

import dataclasses
import datetime
import enum
import json
import time
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from spdstream import PolicyClient
from spdstream.deciding import stamps
from spdstream.deciding.decider import Decider
from tests.clients.vectors import decider_for

POLICIES = json.loads((Path(__file__).parents[2] / "clients/vectors.json").read_text())["policies"]
EVERYONE = {"learned": 1, "explorers": 0}


class Plan(enum.Enum):
    PLUS = "plus"


@dataclasses.dataclass
class Customer:
    plan: Plan
    idle_days: object


def decide(decider, state, period=None):
    decided, record = decider.decide(state, 1, "none", None, 0, period, "id")
    return (decided, decided.reason), json.loads(record)["state"]


@pytest.mark.parametrize(
    ("state", "recorded"),
    [
        ({"plan": Plan.PLUS}, {"plan": "plus"}),
        ({"plan": datetime.timedelta(1)}, {"plan": "P1D"}),
        (Customer(Plan.PLUS, Decimal("30.50")), {"plan": "plus", "idle_days": 30.5}),
        (Customer(Plan.PLUS, Decimal("NaN")), {"plan": "plus", "idle_days": None}),
        (pd.Series({"plan": "plus", "idle_days": Decimal("sNaN")}), {"plan": "plus", "idle_days": None}),
        ({"idle_days": Decimal("-Infinity"), "sales": [Decimal("NaN"), 2]}, {"idle_days": None, "sales": [None, 2]}),
        ({"idle_days": np.inf}, {"idle_days": None}),
    ],
)
def test_a_state_is_read_alike_with_a_policy_and_without(state, recorded):
    decider = decider_for(POLICIES["tree"], EVERYONE)
    assert decide(Decider(None), state)[1] == recorded
    assert decide(decider, state) == decide(decider, recorded)


@pytest.mark.parametrize(
    ("policy", "state", "period"),
    [("tree", {"plan": "plus", "shop": {"size": 1}}, None), ("bins", {"stock": 3, "shop": {"region": "north"}}, 0)],
)
def test_a_field_that_the_policy_does_not_use_changes_nothing(policy, state, period):
    decider, loop = decider_for(POLICIES[policy], EVERYONE), []
    loop.append(loop)
    wanted = decide(decider, state, period)[0]
    for unused in ("x" * 5000, [0.5] * 3000, object(), "\ud83d", loop, 10**5000, {(1, 2): 3}, {1: {"a": 2}}, 1e300):
        for wider in (state | {"unused": unused}, state | {"shop": state["shop"] | {"unused": unused}}):
            assert decide(decider, wider, period)[0] == wanted


def test_what_cannot_be_recorded_is_named(caplog):
    for _ in range(2):
        assert decide(Decider(None), {"plan": "plus", "session": object()})[1] == {"plan": "plus", "session": None}
    assert caplog.messages == ["'state.session' cannot be recorded (object), so it counts as missing"]
    with pytest.raises(ValueError, match="state cannot be recorded"):
        decide(Decider(None), object())
    with pytest.raises(ValueError, match="period must be a whole number"):
        decide(Decider(None), "low", period="first")


def test_a_clients_times_rise_by_whole_microseconds_while_the_clock_stands_or_steps_back(receiver, monkeypatch):
    start = round(time.time()) + 1
    with PolicyClient(receiver.url, wait=False) as client, monkeypatch.context() as patch:
        patch.setattr(stamps._STAMPS, "_latest", 0)
        for step in (0, 0, -5, 86_400, 1):
            patch.setattr(time, "time", lambda step=step: start + step)
            client.outcome(1, 1)
            client.decide("low", 1, "wait")
    times = [round(record["time"] * 1e6) - start * 10**6 for record in receiver.records]
    assert times == [0, 1, 2, 3, 4, 5, 86_400e6, 86_400e6 + 1, 1e6, 1e6 + 1]
