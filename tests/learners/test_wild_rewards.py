"""One wild reward steers neither learner, and large rewards that recur keep their weight."""

import pickle

import numpy as np
import pytest

from spdstream import SPD, FeatureSPD


def shop(rows=2000, seed=0):
    """A coupon earns 2 more. Even rows take it."""
    rng, coupon = np.random.default_rng(seed), np.arange(rows) % 2 == 0
    state = rng.choice(["low", "high"], rows)
    reward = rng.normal(10, 3, rows) + 2 * coupon
    return {"state": state, "action": np.where(coupon, "coupon", "none"), "next_state": state[::-1], "reward": reward}


def part(log, start, stop):
    return {name: column[start:stop] for name, column in log.items()}


def as_fields(log):
    return log | {name: {"plan": log[name]} for name in ("state", "next_state")}


def table(log, at_once=None, **settings):
    learner, size = SPD(gamma=0.5, **settings), len(log["reward"])
    for start in range(0, size, at_once or size):
        learner.learn_many(part(log, start, start + (at_once or size)))
    return learner


def values(learner):
    return [learner.policy().value(state) for state in ("low", "high")]


@pytest.mark.parametrize(("row", "wild"), [(1, 1e6), (0, -1e6), (1999, 1e6), (1000, -1e4), (3, 1e15)])
@pytest.mark.parametrize("half_life", [None, 1000])
def test_a_table_is_not_steered_whenever_it_comes(row, wild, half_life):
    log = shop()
    sound = table(log, half_life=half_life)
    log["reward"][row] = wild
    one_by_one = SPD(gamma=0.5, half_life=half_life)
    for place, transition in enumerate(zip(*(column.tolist() for column in log.values()), strict=True)):
        one_by_one.learn_one(transition)
        if place < 50:
            one_by_one.predict_one("low")
    for learner in (one_by_one, table(log, half_life=half_life), table(log, 7, half_life=half_life)):
        assert learner.value("low") == pytest.approx(24, abs=3) or learner is not one_by_one
        assert values(learner) == pytest.approx(values(sound), abs=0.3) and learner.policy().best("low") == "coupon"
        assert learner.capped_rewards == 1 and "1 reward lies far beyond" in learner.policy().snapshot.notes[0]
    assert not sound.capped_rewards and not sound.policy().snapshot.notes


@pytest.mark.parametrize("half_life", [None, 700])
@pytest.mark.parametrize(("rows", "capped"), [([1], 1), ([1, 901], 2), ([1, 901, 1501], 0)])
def test_counts_do_not_depend_on_batches_or_restarts(rows, capped, half_life):
    log = shop()
    log["reward"][rows] = 1e6
    whole, pieces = table(log, half_life=half_life), SPD(gamma=0.5, half_life=half_life)
    for start, stop in ((0, 5), (5, 500), (500, 1000), (1000, 2000)):
        pieces.learn_many(part(log, start, stop))
        pieces = pickle.loads(pickle.dumps(pieces))
    assert whole.capped_rewards == pieces.capped_rewards == capped
    for name, column in (("pair", "scatter"), ("successor", "reward")):
        assert pieces.dump()["counts"][name][column] == pytest.approx(whole.dump()["counts"][name][column], rel=1e-6)


@pytest.mark.parametrize("rows", [[1], [1, 901, 1501]])
def test_merged_tables_cap_what_one_would(rows):
    log = shop()
    log["reward"][rows] = 1e6
    merged = table(part(log, 1000, 2000)).merge(table(part(log, 10, 1000))).merge(table(part(log, 0, 10)))
    assert values(merged) == pytest.approx(values(table(log)), rel=1e-6)


@pytest.mark.parametrize(("row", "wild", "sample_size"), [(1, 1e6, 5000), (1998, -1e6, 5000), (1901, 1e6, 500)])
def test_rules_are_not_steered(row, wild, sample_size):
    log, learner = shop(), FeatureSPD(gamma=0, sample_size=sample_size)
    log["reward"][row] = wild
    for start in (0, 1800):
        learner.learn_many(as_fields(part(log, start, start + 1800)))
        learner.catch_up()
    policy = pickle.loads(pickle.dumps(learner)).policy()
    assert policy.best({"plan": "low"}) == policy.best({"plan": "high"}) == "coupon"
    assert policy.value({"plan": "low"}) == pytest.approx(12, abs=1) and "1 reward lies" in policy.snapshot.notes[-1]


@pytest.mark.parametrize(
    "rewards",
    [
        pytest.param(lambda rng: 500.0 * (np.arange(2000) == 7), id="the first purchase among zeros"),
        pytest.param(lambda rng: rng.lognormal(4, 1, 2000) * (rng.random(2000) < 0.005), id="rare purchases"),
        pytest.param(lambda rng: rng.normal(1, 0.1, 2000) - 500 * (np.arange(2000) % 1000 == 7), id="two breakdowns"),
        pytest.param(lambda rng: rng.normal(1, 0.1, 2000) - 1e6 * (np.arange(2000) % 700 == 7), id="three disasters"),
        pytest.param(lambda rng: np.where(np.arange(2000) == 7, 100.0, -1.0), id="a payoff after equal steps"),
        pytest.param(lambda rng: rng.lognormal(0, 2, 2000), id="a heavy tail"),
    ],
)
def test_honest_rewards_keep_their_weight(rewards):
    log = shop() | {"reward": rewards(np.random.default_rng(0))}
    counted = table(log, 5).dump()["counts"]["successor"]
    assert counted["reward"] @ counted["count"] == pytest.approx(log["reward"].sum())


def test_fit_says_that_it_capped(cli, tmp_path):
    log = shop()
    log["reward"][1] = 1e6
    lines = [",".join(map(str, row)) for row in zip(*log.values(), strict=True)]
    (tmp_path / "log.csv").write_text("\n".join([",".join(log), *lines]))
    assert "1 reward lies far beyond all others" in cli("fit", tmp_path / "log.csv", "--json")
