import json
import random

import pytest

from spdstream import FeatureSPD, evaluate


def log(size, seed):
    rng = random.Random(seed)
    for _ in range(size):
        state, following = ({"shop": {"stock": rng.randrange(10)}, "sales": [rng.random(), 1]} for _ in range(2))
        action = rng.choice(["order", "wait"])
        yield state, action, following, (5 - state["shop"]["stock"]) * (action == "order") + rng.random()


@pytest.fixture(scope="module")
def policy():
    learner = FeatureSPD(0.3)
    learner.learn_many(log(500, 0))
    return learner.policy()


@pytest.mark.parametrize("name", ["state", "obs"])
def test_a_policy_from_python_is_evaluated_on_a_log_whose_states_are_objects(policy, name, cli, tmp_path):
    policy.save(tmp_path / "policy.json")
    keys, rows = (name, "action", f"next_{name}", "reward"), list(log(1500, 1))
    (tmp_path / "log.jsonl").write_text("\n".join(json.dumps(dict(zip(keys, row, strict=True))) for row in rows))
    lift = json.loads(cli("evaluate", "policy.json", "log.jsonl", "--json"))["lift"]
    assert lift > 0.5 and lift == pytest.approx(evaluate(policy, rows).lift, rel=0.1)
