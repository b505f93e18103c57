import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from spdstream import SPD, FeatureSPD, Policy
from spdstream.data.units import unit_text
from spdstream.deciding.arms import arm_at, point_of
from spdstream.deciding.decider import Decider
from spdstream.deciding.recorder import Recorder
from spdstream.policy.snapshot import Rollout
from tests.learners.features.shop import offers

ACTIONS = ["coupon", "none", "call", 7]
SHARES = st.floats(0, 1)


def table(**settings):
    learner = SPD(0, **settings)
    learner.explorers = True
    rewards = {"coupon": 3, "call": 2, "none": 1}
    learner.learn_many([("idle", action, None, reward, True) for action, reward in rewards.items()] * 30)
    learner.learn_many([("new", "none", None, 1, True)] * 30)
    return learner.policy()


@pytest.fixture(scope="module")
def cases():
    """Policies, each with a state."""
    rules = FeatureSPD(0, explore=0.2, actions=ACTIONS)
    rules.learn_many(offers(800))
    released = Policy.load(Path(__file__).parents[1] / "formats/1/policy.json")
    tables = [table(), table(explore=0.3, actions=ACTIONS), table().logged().amended(gate="logged"), SPD().policy()]
    found = [(policy, state) for policy in tables for state in ("idle", "new", "never seen")]
    return [*found, (released, released.states[0]), (rules.policy(), {"idle": 50, "region": "south"})]


def decide(policy, state, unit, default, allowed=None, rollout=None, name=None):
    return Decider(policy.amended(rollout=rollout)).decide(state, unit, default, allowed, None, None, name)


@given(
    st.data(),
    st.lists(st.sampled_from(ACTIONS), min_size=1, unique=True),
    st.integers() | st.text(min_size=1, max_size=9),
    SHARES,
    SHARES,
)
def test_no_barred_action_is_returned_and_the_control_gets_its_default(cases, data, allowed, unit, learned, explorers):
    (policy, state), default = data.draw(st.sampled_from(cases)), data.draw(st.sampled_from(allowed))
    decided, record = decide(policy, state, unit, default, allowed, Rollout(learned, explorers))
    record = json.loads(record)
    chances = dict(zip(record["actions"], record["probabilities"], strict=True))
    assert set(chances) <= set(allowed) and sum(chances.values()) == pytest.approx(1)
    assert chances[decided.action] == decided.probability > 0
    assert decided.arm != "control" or chances == {default: 1}
    assert decided.arm != "explorer" or set(chances) == set(allowed)
    for fallback in (None, default):
        shares = policy.probabilities(state, allowed=allowed, default=fallback)
        assert set(shares) <= set(allowed) and sum(shares.values()) == pytest.approx(1)
        assert {policy.sample(state, 0, allowed, fallback).action, policy.best(state, 0, allowed, fallback)} <= set(
            allowed
        )


@given(st.integers(), SHARES, SHARES, SHARES)
def test_raising_a_share_moves_nobody_back(unit, learned, explorers, more):
    point = point_of("spdstream", unit_text(unit))
    before = arm_at(point, Rollout(learned, explorers))
    assert before == "control" or arm_at(point, Rollout(min(learned + more, 1), explorers)) == before
    assert before == "control" or arm_at(point, Rollout(learned, min(explorers + more, 1))) != "control"


def test_the_hash_is_as_documented_and_even():
    page = (Path(__file__).parents[2] / "docs/deciding.md").read_text()
    vectors = re.findall(r"^\| `(.+?)` \| `(.+?)` \| (0\.\d+) \| (\w+) \|$", page, re.MULTILINE)
    assert len(vectors) >= 3
    for salt, unit, point, arm in vectors:
        assert (f"{point_of(salt, unit):.6f}", arm_at(point_of(salt, unit), Rollout())) == (point, arm)
    arms = [arm_at(point_of("spdstream", str(unit)), Rollout()) for unit in range(20_000)]
    assert [arms.count(arm) for arm in ("learned", "explorer")] == pytest.approx([2000, 2000], abs=130)
    assert unit_text(42) == unit_text("42") == unit_text(np.int64(42)) == unit_text(42.0)


def test_the_next_best_is_taken_and_the_default_where_there_is_no_evidence():
    everyone = Rollout(1, 0)
    assert decide(table(), "idle", 1, "none", ["none", "call"], everyone)[0][:2] == ("call", 1)
    assert [decide(table(), state, 1, "call", None, everyone)[0].action for state in ("new", "never seen")] == [
        "call"
    ] * 2
    closed = table().logged().amended(gate="logged")
    assert closed.sample("idle", default="none").action == "none"
    assert decide(closed, "idle", 1, "none", None, everyone)[0].action == "coupon"
    with pytest.raises(ValueError, match="default 'none' is not among the allowed"):
        decide(table(), "idle", 1, "none", ["call"])


def test_explorers_try_the_untried_first_and_a_retry_gets_the_same_answer():
    record = json.loads(decide(table(), "new", 1, "none", ["none", "call"], Rollout(0, 1))[1])
    assert record["probabilities"] == pytest.approx([0.14, 0.86])
    assert len({decide(table(), "new", 1, "none", ACTIONS, Rollout(0, 1), "d1")[0] for _ in range(10)}) == 1


def test_under_rules_an_action_that_was_tried_elsewhere_is_not_pressed_on_explorers():
    learner = FeatureSPD(0, seed=0)
    learner.learn_many(offers(4000, coupons=lambda state: 0.5 * (state["idle"] > 10)))
    policy, state = learner.policy(), {"idle": 1, "region": "north"}
    none_logged = [
        replace(entry, logged=(0, 9)) if entry is policy.entry(state) else entry for entry in policy.snapshot.states
    ]
    policy = policy.amended(states=tuple(none_logged))

    def chances(*allowed):
        record = json.loads(decide(policy, state, 1, "none", allowed, Rollout(0, 1))[1])
        return dict(zip(record["actions"], record["probabilities"], strict=True))

    assert chances("none", "coupon")["coupon"] < 0.2 and chances("none", "coupon", "call")["call"] > 0.8


def test_records_wait_through_an_outage_and_losses_are_counted():
    stored, up = [], []

    def send(records):
        if not up:
            raise ConnectionError("down")
        stored.extend(records)

    recorder = Recorder(send, capacity=3)
    for record in b"abcde":
        recorder.add(bytes([record]))
    assert not recorder.flush(0.05) and (recorder.waiting, recorder.lost, recorder.trouble) == (3, 2, "down")
    up.append(True)
    recorder.close()
    assert stored == [b"a", b"b", b"c"] and recorder.lost == 2
