"""Logs that give the probability of each action, whose old rule read something that they do not hold."""

import json
import re

import numpy as np
import pytest

from spdstream import SPD, Policy
from spdstream.data.batch import join_batches
from spdstream.data.limits import Limits
from spdstream.service.protocols import Values
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages


def logged(rows=4000, seed=0, effect=(-1.0, -1.0)):
    """The rich get action 1 more often and pay 6 more, so that it looks good. `effect` is by whether they are."""
    rng = np.random.default_rng(seed)
    rich = rng.random(rows) < 0.5
    chance = np.where(rich, 0.8, 0.15)
    action = (rng.random(rows) < chance).astype(int)
    reward = 2 + 6 * rich + action * np.take(effect, rich) + rng.normal(size=rows)
    own = {"action": action, "probability": np.where(action, chance, 1 - chance), "reward": reward.round(2)}
    units = {"user": np.arange(rows) // 10, "at": 1.7724e9 + 60 * np.arange(rows)}
    return {"plan": rng.choice(["a", "b"], rows), **units, **own}, rich, chance


def only(log, *names):
    return {name: log[name] for name in ("action", "probability", "reward", *names)}


@pytest.mark.parametrize("flags", ["", "--state plan", "--features plan", "--state plan --episode user --time at"])
def test_both_learners_and_the_forecast_use_them(command, flags):
    log = only(logged()[0], "plan", *(("user", "at") if "user" in flags else ()))
    command(f"fit log.csv --one-step --holdout 0.5 --json {flags}", log=log)
    lift, policy = json.loads(command.out)["lift"], Policy.load("policy.json")
    assert policy.best({"plan": "a"} if flags else "everyone") == 0 and not command.warnings
    assert 0 < lift["lift_low"] < 0.475 < lift["lift_high"] < 1
    command(f"fit log.csv --one-step --probability '' {flags}")
    assert Policy.load("policy.json").best({"plan": "a"} if flags else "everyone") == 1


def test_they_pass_through_the_ledger_and_through_episodes(command):
    log = logged()[0]
    orders = {"user": log["user"], "at": log["at"] + 5, "reward": log.pop("reward")}
    command("fit log.csv --one-step --episode user --time at --outcomes orders.csv --json", log=log, orders=orders)
    assert json.loads(command.out)["comparison"][1]["difference"] == pytest.approx(-1, abs=0.4)
    command(
        "fit log.csv --state plan --episode user --gamma 0.5 --holdout 0.5 --json",
        log=log | {"reward": orders["reward"]},
    )
    lift = json.loads(command.out)["lift"]
    assert Policy.load("policy.json").best("a") == 0 and 0 < lift["lift_low"] < 0.95 < lift["lift_high"]


@pytest.mark.parametrize("flags", ["--state plan", "--features plan"])
def test_an_old_rule_that_gained_by_what_it_knew_is_not_beaten(command, flags):
    """Action 1 is better on average, but only the rich should get it, and mostly they did."""
    command(f"fit log.csv --one-step --holdout 0.5 --json {flags}", log=only(logged(effect=(-4, 6))[0], "plan"))
    found = json.loads(command.out)
    share = np.mean([Policy.load("policy.json").probabilities({"plan": plan}).get(1, 0) for plan in "ab"])
    assert found["lift"]["lift_low"] < share - (0.4 * 6 - 0.075 * 4) < found["lift"]["lift_high"] < 0
    assert found["verdict"].startswith("Do not use")


@pytest.mark.parametrize("name", ["propensity_score", "pscore", "Action Prob", "_label_probability"])
def test_usual_names_and_the_probability_of_the_treatment(command, name):
    log, _, chance = logged()
    for column in (log["probability"], chance, 1 - chance):
        command("fit log.csv --one-step --json", log={"action": log["action"], name: column, "reward": log["reward"]})
        worse = json.loads(command.out)["comparison"][1]
        assert worse["action"] == 1 and worse["low"] < -1 < worse["high"] and not command.warnings


def test_an_expression_gives_them(command):
    log, _, chance = logged()
    formula = "(action == 1) * p / 100 + (action == 0) * (1 - p / 100)"
    in_percent = {"action": log["action"], "p": 100 * chance, "reward": log["reward"]}
    command(f"fit log.csv --one-step --json --probability '{formula}'", log=in_percent)
    assert json.loads(command.out)["comparison"][1]["difference"] == pytest.approx(-1, abs=0.4)
    command("evaluate policy.json log.csv --json")
    assert json.loads(command.out)["lift"] == pytest.approx(0.475, abs=0.2)


def test_they_account_for_the_fields_that_the_old_rule_read(command):
    log, rich, _ = logged()
    assert "Use this policy" in command("fit log.csv --one-step --holdout 0.5", log=only(log) | {"rich": rich})
    untrue = only(log) | {"rich": rich, "probability": np.full(len(rich), 0.5)}
    assert "'rich' outside the state predicts" in command("fit log.csv --one-step --holdout 0.5", log=untrue)


def test_a_field_that_does_not_fit_the_actions_is_unsafe(command):
    log, rich, _ = logged()
    rng = np.random.default_rng(1)
    for action in (log["action"], rng.integers(3, size=len(rich))):
        score = only(log) | {"action": action, "probability": rng.uniform(0.05, 0.6, len(rich))}
        assert "UNSAFE lift" in command("fit log.csv --one-step --holdout 0.5", log=score)
        assert "--probability ''" in command.warnings
    assert "do not fit the actions" in command(
        "fit log.csv --one-step",
        log={"action": np.arange(150) % 3, "probability": rng.uniform(0.05, 0.2, 150), "reward": log["reward"][:150]},
    )
    never = only(log) | {"action": log["action"] * rich, "probability": np.where(rich, log["probability"], 1)}
    assert "the action '1' was possible in only" in command("fit log.csv --one-step", log=never)
    assert "--probability ''" in command(
        "fit log.csv --one-step", log=only(log) | {"probability": 100 * log["probability"]}
    )


def test_a_stream_in_small_pieces_a_restart_and_a_merge_agree_with_one_batch():
    log = only(logged(1200)[0], "plan")
    records = [
        json.dumps(dict(zip(log, row, strict=True))).encode()
        for row in zip(*(c.tolist() for c in log.values()), strict=True)
    ]
    stages = Stages(Fields(state=("plan",), one_step=True), Limits(), quiet=True)
    batches = [
        stages.transitions(stages.decoder.decode(Values.of(records[k : k + 3]))).batch for k in range(0, 1200, 3)
    ]
    whole, first, restored, other = (SPD(gamma=0) for _ in range(4))
    whole.learn_many(join_batches(batches))
    for batch in batches[:200]:
        first.learn_many(batch)
    restored.restore(first.dump())
    for batch in batches[200:]:
        restored.learn_many(batch)
    other.learn_many(join_batches(batches[200:]))
    wanted = whole.policy().entry("a")
    assert wanted.logged == pytest.approx(np.bincount(log["action"][log["plan"] == "a"]))
    for learner, tolerance in ((restored, 1e-6), (first.merge(other), 0.3)):
        entry = learner.policy().entry("a")
        assert learner.transitions == 1200 and entry.logged == pytest.approx(wanted.logged)
        assert entry.scores == pytest.approx(wanted.scores, abs=tolerance)


@pytest.mark.parametrize("stored", [lambda p: p.astype(np.float32).astype(float), lambda p: 1 / (1 / p).round(4)])
@pytest.mark.parametrize("low", [0.1, 0.2, 0.3, 0.4])
def test_rounding_is_no_misfit(command, stored, low):
    rng = np.random.default_rng(0)
    chance = rng.choice([low, 1 - low], 2000)
    action = (rng.random(2000) < chance).astype(int)
    log = {"action": action, "probability": stored(np.where(action, chance, 1 - chance)), "reward": rng.random(2000)}
    command("fit log.csv --one-step", log=log)
    assert not command.warnings


@pytest.mark.parametrize(
    ("name", "spelt"),
    [("xq", abs), ("Propensity (%)", lambda p: 100 * p), ("ipw", np.reciprocal), ("log_prob", np.log)],
)
@pytest.mark.parametrize("flags", ["", "--features plan"])
def test_probabilities_in_another_guise_are_named_with_a_cure_that_works(command, name, spelt, flags):
    rng = np.random.default_rng(0)
    rich = rng.random(3000) < 0.5
    action = (rng.random(3000) < np.where(rich, 0.9, 0.1)).astype(int)
    log = {"action": action, name: spelt(np.where(action == rich, 0.9, 0.1)).round(4), "plan": rng.choice(2, 3000)}
    log["reward"] = (5 * rich - action + rng.normal(size=3000)).round(2)
    fit = f"fit log.csv --one-step --holdout 0.5 {flags}"
    assert "Use this policy" not in command(fit, log=log)
    cure = re.search(r"Add (--probability .*?), or", command.warnings)[1]
    command(f"{fit} {cure}")
    assert Policy.load("policy.json").best({"plan": 0} if flags else "everyone") == 0 and not command.warnings
    command(f"{fit} --probability ''")
    assert not command.warnings


@pytest.mark.parametrize("actions", [2, 3])
def test_a_score_is_not_taken_for_them(command, actions):
    """Each lies near the actions' true probability, and foretells the reward."""
    rng = np.random.default_rng(actions)
    action, score = rng.integers(actions, size=5000), rng.normal(1 / actions, 0.04, 5000).round(3)
    reward = (40 * score + action + rng.normal(size=5000)).round(2)
    log = {"action": action, "churn_probability": score, "weight": (1 / score).round(2), "reward": reward}
    assert "Use this policy" in command("fit log.csv --one-step --holdout 0.5", log=log) and not command.warnings


def test_unused_probabilities_that_the_state_explains_do_no_harm(command):
    log, rich, _ = logged()
    log = {"action": log["action"], "ipw": 1 / log["probability"], "rich": rich, "reward": log["reward"]}
    assert "seems to tell" not in command("fit log.csv --one-step --state rich", log=log)
