"""Trees are small, read easily, and change only for a reason."""

import dataclasses
import time
from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from spdstream import FeatureSPD, Limits, Policy
from spdstream.data.frame import Frame
from spdstream.data.raw import to_raw_batch
from spdstream.learners.features.distil import entries
from spdstream.learners.features.distil.cuts import cuts_of
from spdstream.learners.features.distil.fence import unfenced
from spdstream.learners.features.distil.hysteresis import head_start
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.policy.render.difference import difference
from spdstream.policy.snapshot import Entry, Split
from tests.learners.features.shop import offers, records, share_of_gain


def test_a_truth_with_two_fields_gets_a_few_rules_and_round_thresholds():
    learner = FeatureSPD(0)
    learner.learn_many(offers(4000))
    policy = learner.policy()
    assert len(policy.states) <= 4 and set(policy.snapshot.importance) == {"idle", "region"}
    assert {split.at for split in policy.snapshot.splits} == {None, 30} and share_of_gain(policy) > 0.99


def test_served_rules_stay_on_a_steady_stream_and_follow_a_change():
    def rows(seed, shift=0.0):
        log = offers(1500, seed)
        return log | {"reward": log["reward"] - shift * (log["action"] == "coupon")}

    learner, versions = FeatureSPD(0, half_life=1500), []
    for seed, shift in enumerate([0, 0, 0, 0, 3, 3, 3]):
        learner.learn_many(rows(seed, shift))
        while learner.busy:
            learner.poll(), time.sleep(0.01)
        versions.append(learner.policy(time_limit=600))
    assert versions[1].snapshot.splits == versions[3].snapshot.splits
    assert difference(versions[1], versions[3]).share == 0 == versions[3].snapshot.change
    idle = {"idle": 36, "region": "south", "shoe": 0}
    assert [version.best(idle) for version in versions[3::3]] == ["coupon", "none"]


def test_a_served_rule_that_no_row_falls_under_any_more_goes_on_as_it_was():
    learner = FeatureSPD(0, explore=0.1)
    learner.learn_many(offers(3000))
    snapshot = unfenced(learner.policy()).snapshot
    rules, first = len(snapshot.states), snapshot.states[0]
    inner = (replace(s, yes=s.yes + (s.yes >= 0), no=s.no + (s.no >= 0)) for s in snapshot.splits)
    far_out = Entry(rules + 1, first.actions, (0.05, 0.95), 7.0, 0)
    served = replace(snapshot, splits=(Split("idle", 1, -1 - rules, 1e6), *inner), states=(*snapshot.states, far_out))
    learner.restore(learner.dump() | {"policy": Policy(served).to_json()})
    policy = Policy.from_json(learner.policy(time_limit=600).to_json())
    entry = policy.entry({"idle": 2e6, "region": "south", "shoe": 0})
    assert policy.snapshot.splits == served.splits and learner.trouble is None
    assert (entry.probabilities, entry.value, entry.gain) == ((0.05, 0.95), 7.0, None)


def test_rules_that_clients_could_not_read_never_replace_the_last_good_ones(monkeypatch):
    learner = FeatureSPD(0)
    learner.learn_many(offers(1000))
    good = learner.policy()
    monkeypatch.setattr(entries, "_short", lambda number: float("nan"))
    learner.learn_many(offers(1000, 1))
    assert learner.policy() is good and "the rules could not be made" in learner.trouble


def test_weights_that_steps_have_spoilt_are_refitted_without_waiting_for_more_rows():
    learner = FeatureSPD(0)
    learner.learn_many(offers(2000))
    learner.policy()
    learner.learn_many(offers(10, 1))
    fit = learner._refitter.fit
    learner._refitter.fit = dataclasses.replace(fit, model=dataclasses.replace(fit.model, w=fit.model.w + 1e4))
    assert learner.policy(time_limit=600).transitions == 2000 and "left the range" in learner.trouble
    while learner.busy:
        learner.poll(), time.sleep(0.01)
    assert learner.policy(time_limit=600).transitions == 2010 and learner.trouble is None


def test_an_effect_in_narrow_steps_is_found_by_the_boosted_trees():
    rng = np.random.default_rng(0)

    def people(size):
        state = {f"x{k}": rng.integers(20, size=size) for k in range(5)}
        return state, np.where(state["x0"] % 4 < 2, 0.5, -0.5)

    (state, effect), treated, learner = people(4000), rng.random(4000) < 0.5, FeatureSPD(0)
    rows = {"action": treated.astype(int), "reward": treated * effect + rng.normal(size=4000), "done": [True] * 4000}
    learner.learn_many(rows | {"state": state, "next_state": state})
    policy, (state, effect) = learner.policy(), people(500)
    assert np.mean([policy.best(person) for person in records(state)] == (effect > 0)) > 0.9


@given(st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=200))
def test_edges_rise_and_part_few_values_from_each_other(numbers):
    column = np.array(numbers)
    (cut,) = cuts_of(frame := Frame(("x",), column[:, None], {}), "x")
    assert (np.diff(cut.edges) > 0).all() and len(cut.roundness) == len(cut.edges) <= 62
    assert len(set(numbers)) > 62 or len(set(cut.bins(frame).tolist())) == len(set(numbers))


def test_a_near_tie_goes_to_the_served_action_and_a_clear_gain_does_not():
    log = Dataset.of(to_raw_batch([({"x": 0}, action, {"x": 0}, 0.0) for action in "aab"], Limits()))
    rows = SimpleNamespace(discount=np.ones(3), supported=np.array([[True, True], [True, True], [False, True]]))
    served = SimpleNamespace(splits=(), states=(Entry(1, ("a", "b"), (1.0, 0.0), 0.0, 3, gain=1.0),))
    scores, errors = np.array([[0, 0.9], [0, 1.1], [0, 0.2]]), np.tile([[0, 0], [1.0, -1]], (3, 1, 1))
    assert (scores + head_start(served, log, rows, scores, errors, 1.0)).argmax(axis=1).tolist() == [0, 1, 1]
    served.states = (Entry(1, ("a", "b"), (1.0, 0.0), 0.0, 3),)  # it only kept the log's action
    assert not head_start(served, log, rows, scores, errors, 1.0).any()


def test_rules_that_rest_on_little_evidence_lose_their_place_once_a_refit_has_more():
    def served(chosen_on):
        early = last.amended(learner=last.snapshot.learner | {"chosen_on": chosen_on})
        learner.restore(learner.dump() | {"policy": early.to_json()})
        return learner.policy(time_limit=600)

    learner = FeatureSPD(0)
    learner.learn_many(offers(3000))
    fresh = unfenced(learner.policy())
    splits = tuple(replace(split, at=split.at and split.at + 0.25) for split in fresh.snapshot.splits)
    last = fresh.amended(splits=splits)
    held, renewed = served(2800), served(2000)
    assert (held.snapshot.splits, held.snapshot.learner["chosen_on"]) == (splits, 2800)
    assert (renewed.snapshot.splits, renewed.snapshot.learner["chosen_on"]) == (fresh.snapshot.splits, 3000)
