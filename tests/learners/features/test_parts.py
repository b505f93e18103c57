import itertools

import numpy as np
import pytest

from spdstream import SPD, FeatureSPD
from spdstream.deciding.spellings import action_in
from spdstream.learners.features.encode.parts import RETIRED
from spdstream.learners.features.encode.retiring import off_offer
from spdstream.learners.features.online.recollection import remembered
from spdstream.policy.caps import cap_of
from spdstream.policy.render.memory import memory_lines
from testbed.ledgers import DAY
from testbed.systems import meal_kits
from testbed.systems.raw_logs import configured


def taught(learner, actions, worth, rng, rows, **columns):
    taken, state = (
        [actions[one] for one in rng.integers(len(actions), size=rows)],
        {"plan": rng.choice(["a", "b"], rows)},
    )
    reward = rng.normal(list(map(worth, taken)), 3)
    learner.learn_many({"state": state, "next_state": state, "action": taken, "reward": reward} | columns)
    return learner


def test_a_pair_that_was_hardly_tried_is_scored_from_its_parts():
    rng, menu = np.random.default_rng(0), list(itertools.product(("email", "push"), (0, 10, 20)))
    learner = taught(
        FeatureSPD(0),
        [a for a in menu if a != ("push", 10)],
        lambda a: 3 * (a[0] == "push") + 3 * (a[1] == 10),
        rng,
        2000,
    )
    taught(learner, [("push", 10)], lambda a: 6, rng, 2)
    assert learner.policy().best({"plan": "a"}) == ("push", 10)


def test_parts_that_only_interact_are_learned_too():
    menu = list(itertools.product("abc", "abc", "xy"))
    learner = taught(FeatureSPD(0), menu, lambda a: 2 * (a == ("b", "c", "x")), np.random.default_rng(0), 4000)
    assert learner.policy().best({"plan": "a"}) == ("b", "c", "x")


def test_a_creative_that_was_hardly_tried_takes_over_from_one_that_is_withdrawn():
    rng, learner = np.random.default_rng(0), FeatureSPD(0, seed=0)
    for week in range(6):
        when = {"unit": np.arange(3000), "time": np.full(3000, 7 * DAY * week)}
        taught(learner, ["none", (20, f"c{week // 2}")], lambda a: 3 * (a != "none"), rng, 3000, **when)
    taught(learner, [(20, "new")], lambda a: 3, rng, 5, unit=np.arange(5), time=np.full(5, 36 * DAY))
    assert learner.policy().best({"plan": "a"}, allowed=["none", (20, "new")]) == (20, "new")


def test_retired_actions_free_their_places():
    rng, learner = np.random.default_rng(0), FeatureSPD(0)
    for fortnight in range(20):
        menu = [f"{way}_c{2 * fortnight + k}" for way in "abcdef" for k in range(6)]
        when = {"unit": np.arange(400), "time": np.full(400, 14 * DAY * fortnight)}
        taught(learner, menu, lambda a: 10 * a.endswith("c41"), rng, 400, **when)
    policy = learner.policy()
    assert policy.transitions == 8000 and policy.best({"plan": "a"}).endswith("c41")
    assert len(policy.snapshot.fallback.actions) <= 64 and "a_c0" not in policy.snapshot.fallback.actions


@pytest.mark.parametrize("kind", [FeatureSPD, SPD])
def test_a_cap_is_saved_for_the_day_that_pays_and_the_value_allows_for_it(kind):
    """A mail earns 1, but 4 on day 3. The old rule spends the week's one mail on day 0."""

    def day(night):
        return {"day": f"d{night % 7}"} if kind is FeatureSPD else f"d{night % 7}"

    rng, rows = np.random.default_rng(0), []
    for unit in range(150):
        last = -99
        for night in range(70):
            mails = night - last >= 7 and rng.random() < (0.7 if night % 7 == 0 else 0.2)
            last, reward = night if mails else last, rng.normal(mails * (4 if night % 7 == 3 else 1), 2)
            step = {"state": day(night), "next_state": day(night + 1), "reward": reward}
            rows.append(step | {"action": "mail" if mails else "none", "unit": unit, "time": night * DAY})
    learner = kind(0.97, memory=True, seed=0)
    learner.plan_with((cap_of("mail=1/7d"),))
    learner.learn_many(rows)
    unit = learner.policy().follow()
    taken = [unit.sample(day(night), night * DAY).action for night in range(35)]
    assert [night for night, action in enumerate(taken) if action == "mail"] == [3, 10, 17, 24, 31]
    values = [learner.policy().value(day(night)) for night in range(7)]
    assert np.mean(values) == pytest.approx(4 / 7 / 0.03, rel=0.2)  # with no cap it would be 10 / 7 / 0.03
    assert "know no cap" in memory_lines(learner.policy())[0]


def test_under_caps_a_value_does_not_rest_on_a_silence_that_the_log_never_kept():
    """The old rule writes on two days of every week."""
    shop, size = meal_kits.Shop(250, 1), 250
    nights = shop.back_fill(201, 0.2)
    now, later, fields = nights.iloc[:-size], nights.iloc[size:], ["plan", "weekday", "idle_days"]
    learner = FeatureSPD(look_ahead=30 * DAY, memory=True, seed=0)
    learner.plan_with((cap_of("email,push=2/7d", ["channel", "offer"]),))
    actions = [action if action == "none" else action_in(action)[:2] for action in now.action]
    rows = {"state": now[fields], "next_state": later[fields], "action": actions, "reward": now.profit}
    learner.learn_many(rows | {"unit": now.customer, "time": now.time, "elapsed": np.full(len(now), DAY)})
    learner.policy()
    recollection = learner._refitter.recollection
    fit, log = recollection.fit, remembered(learner._sample.log(), recollection.memory)[0]
    predicted, is_sent = fit.predict(fit.rows(log)), np.array([action != "none" for action in fit.actions])
    gain = (predicted.advantage[:, is_sent].mean() - predicted.advantage[:, ~is_sent].mean()) * fit.scale
    at_once = now.profit[now.action != "none"].mean() - now.profit[now.action == "none"].mean()
    assert predicted.value.mean() * fit.scale == pytest.approx(30 * now.profit.mean(), rel=0.1)
    assert gain < at_once  # a message only tires people afterwards


def test_many_actions_do_not_crowd_a_weekday_out_of_the_effects():
    rng, days = np.random.default_rng(0), list("abcdefghijkl")
    actions, learner = ["none", *itertools.product(("email", "push"), (f"c{k}" for k in range(20)))], FeatureSPD(0)
    day, taken = rng.choice(days, 20_000), rng.integers(1, len(actions), 20_000) * rng.integers(2, size=20_000)
    worth = dict(zip(days, [-1, 1] * 6, strict=True))
    reward = rng.normal((taken > 0) * np.array([worth[one] for one in day]), 3)
    state = {"day": day} | {f"x{k}": rng.random(20_000) for k in range(3)}
    learner.learn_many({"state": state, "next_state": state, "action": [actions[k] for k in taken], "reward": reward})
    psi, owners = learner.policy() and learner._refitter.fit.model.psi, learner._refitter.fit.embedding.owners
    assert [owners[place] for place in psi.linear.argmax(axis=0)].count("day") == len(days)


def test_a_creative_that_was_replaced_is_not_chosen_however_good_it_was():
    rng, learner = np.random.default_rng(0), FeatureSPD(0)
    for day in range(0, 60, 5):
        menu = list(itertools.product(("email", "push"), (f"c{day // 20 + k}" for k in range(2))))
        when = {"unit": np.arange(200), "time": np.full(200, DAY * day)}
        taught(learner, menu, lambda a: {"c1": 9, "c3": 3}.get(a[1], 0), rng, 200, **when)
    assert learner.policy().best({"plan": "a"})[1] == "c3"


def test_a_creative_that_an_older_fit_names_is_off_offer_once_its_rows_are_pooled():
    menu = tuple(itertools.product(("email", "push"), ("c0", "c1")))
    log = taught(FeatureSPD(0), menu, lambda a: 0, np.random.default_rng(0), 100)._sample.log()
    pooled = log.pooled({action: (action[0], RETIRED) for action in menu[::2]})
    assert off_offer(pooled.under(menu)).tolist() == [True, False, True, False]


def test_under_a_cap_the_share_of_a_withdrawn_creative_goes_to_the_next_and_not_to_silence():
    """A mail earns 2, and 4 on day 3. The oldest creative that is still on offer earns 2 more."""
    rng, last, learner = np.random.default_rng(0), np.full(300, -99), FeatureSPD(0.97, memory=True, seed=0)
    learner.plan_with((cap_of("mail=1/7d"),))
    for night in range(70):
        mails, creative = (night - last >= 7) & (rng.random(300) < 0.3), night // 30 + rng.integers(2, size=300)
        last, worth = np.where(mails, night, last), (4 if night % 7 == 3 else 2) + 2 * (creative == 2)
        steps = {"state": [{"day": f"d{night % 7}"}] * 300, "next_state": [{"day": f"d{(night + 1) % 7}"}] * 300}
        steps["action"] = [("mail", f"c{k}") if sent else "none" for sent, k in zip(mails, creative, strict=True)]
        when = {"unit": np.arange(300), "time": np.full(300, night * DAY)}
        learner.learn_many(steps | when | {"reward": rng.normal(mails * worth, 2)})
    policy, left = learner.policy(), ["none", ("mail", "c3")]
    assert policy.follow().sample({"day": "d3"}, 0).action == ("mail", "c2")
    assert [policy.follow().sample({"day": day}, 0, left).action for day in ("d1", "d3")] == left


def test_a_new_creative_is_scored_from_its_other_parts_when_the_old_ones_are_gone():
    rng, learner = np.random.default_rng(0), FeatureSPD(0, seed=0)
    for week in range(40):
        rows, menu = 500 if week < 39 else 30, list(itertools.product(("email", "push"), (f"c{week}", f"c{week + 1}")))
        when = {"unit": np.arange(rows), "time": np.full(rows, 7 * DAY * week)}
        taught(learner, ["none"] * 16 + menu, lambda action: 4 * (action[0] == "push"), rng, rows, **when)
    allowed = ["none", ("email", "c40"), ("push", "c40")]
    assert learner.policy().best({"plan": "a"}, allowed=allowed, default="none") == ("push", "c40")


THREE_PARTS = list(itertools.product("abc", "abc", "wxyz"))
ONE_START = configured(interaction_scales=(1.0,), state_scales=(1.0,))


def advantages(kind, worth, seed):
    """By plan, and then by each part."""
    by_action = dict(zip(THREE_PARTS, worth.ravel(), strict=True))
    learner = taught(kind(0, seed=0), THREE_PARTS, by_action.get, np.random.default_rng(seed), 3000)
    found = np.array([learner._predict({"plan": plan})[0].advantage[0] for plan in "ab"]).reshape(2, 3, 3, 4)
    return (found - found.mean(axis=(1, 2, 3), keepdims=True)) * learner._refitter.fit.scale


def of_the_parts(table):
    return sum(table.mean(axis=others, keepdims=True) for others in ((0, 2, 3), (0, 1, 3), (0, 1, 2)))


def test_interactions_are_found_where_the_parts_alone_show_nothing():
    worth = np.random.default_rng(0).normal(0, 0.6, (1, 3, 3, 4))
    worth -= of_the_parts(worth)
    ours, other = (np.var(advantages(kind, worth, 0) - worth) / worth.var() for kind in (FeatureSPD, ONE_START))
    assert ours < 0.5 < other


def test_parts_that_add_up_are_scored_with_no_interactions_and_no_slopes():
    worth = of_the_parts(np.random.default_rng(0).normal(0, 2, (1, 3, 3, 4)))
    ours, other = (advantages(kind, worth, 0) for kind in (FeatureSPD, ONE_START))
    assert np.std(ours - of_the_parts(ours)) < 0.3 * np.std(other - of_the_parts(other))
