"""Values that a policy was not learned on. The TypeScript client passes the same vectors."""

import json
from pathlib import Path

import numpy as np
import pytest

from spdstream import FeatureSPD, Policy
from spdstream.deciding.decider import Decider
from spdstream.policy.unknown import UnknownValues

VECTORS = json.loads((Path(__file__).parents[2] / "clients/vectors.json").read_text())


@pytest.mark.parametrize("group", VECTORS["unknown"], ids=lambda group: group["policy"])
def test_they_are_counted_and_named_once(group):
    snapshot = VECTORS["policies"][group["policy"]]
    policy = Policy.from_json(json.dumps(snapshot | {"learner": snapshot["learner"] | group.get("learner", {})}))
    for state, wanted in group["cases"]:
        warnings = []
        decider = Decider(policy, unknown=(unknown := UnknownValues(warnings.append)))
        for unit in (1, 2):
            decider.decide(state, unit, "none", None, None, None, None)
        assert unknown.counts == {tuple(pair): 2 for pair in wanted}, state
        assert len(warnings) == len(wanted)


def test_a_policy_lists_common_texts_but_never_a_rare_one():
    rng = np.random.default_rng(0)
    plan, action = rng.choice(["gold", "basic", "plus"], 600).astype(object), rng.choice(["coupon", "none"], 600)
    plan[0] = "someone@example.com"
    reward = (action == "coupon") * np.where(plan == "gold", 3.0, -3.0)
    learner = FeatureSPD(gamma=0)
    columns = {"state": {"plan": plan}, "next_state": {"plan": plan}, "done": np.ones(600, bool)}
    learner.learn_many(columns | {"action": action, "reward": reward})
    assert learner.policy().snapshot.learner["texts"] == {"plan": ["basic", "gold", "plus"]}


def test_a_code_is_known_however_it_is_typed():
    rng = np.random.default_rng(0)
    shop, action = rng.choice([1, 2], 600), rng.choice(["coupon", "none"], 600)
    columns = {"state": {"shop": shop}, "next_state": {"shop": shop}, "done": np.ones(600, bool), "action": action}
    learner = FeatureSPD(gamma=0, categories=["shop"])
    learner.learn_many(columns | {"reward": (action == "coupon") * np.where(shop == 1, 3.0, -3.0)})
    policy, unknown = learner.policy(), UnknownValues()
    for value in (1, 1.0, True, "1", " 2 ", np.int64(2), 3, 1.5, "one", False):
        unknown.note(policy, {"shop": value})
    assert list(unknown.counts) == [("shop", text) for text in ("3", "1.5", "one", "0")]
