"""A budget in money where the weekday, or a policy's own past actions, decide which rules are met."""

import functools

import numpy as np
import pandas as pd
import pytest

from spdstream import FeatureSPD, Limits
from spdstream.data.raw import to_raw_batch
from spdstream.policy.allowed import Terms, explored
from spdstream.policy.caps import cap_of
from spdstream.policy.snapshot import Rollout
from spdstream.service.money import Money
from spdstream.service.spent import MoneyBudget, Spent
from testbed.ledgers import DAY

UNITS, MENU = 400, ("none", "mail")


def day(night):
    return {"day": f"d{night % 7}"}


@functools.cache
def old_campaigns():
    """Mails go out mostly on day 0, at most once a week, and earn most on day 3."""
    rng, last, nights = np.random.default_rng(0), np.full(UNITS, -99), []
    for night in range(49):
        mails = (night - last >= 7) & (rng.random(UNITS) < (0.7 if night % 7 == 0 else 0.08))
        last, gain = np.where(mails, night, last), mails * (4 if night % 7 == 3 else -1)
        steps = {"state": [day(night)] * UNITS, "next_state": [day(night + 1)] * UNITS, "unit": np.arange(UNITS)}
        taken = {"action": np.array(MENU)[mails * 1], "reward": rng.normal(gain, 1), "time": night * DAY}
        nights.append(pd.DataFrame(steps | taken))
    return pd.concat(nights)


@functools.cache
def learned(is_capped):
    learner = FeatureSPD(0.9, memory=is_capped, seed=0)
    learner.plan_with((cap_of("mail=1/7d"),) * is_capped)
    learner.explorers = True
    learner.learn_many(old_campaigns())
    return learner.policy()


def steered(policy, log, limit, rollout):
    """A mail costs 1."""
    rows = to_raw_batch(log.assign(reward=1.0 * (log.action == "mail")), Limits())
    money = Money([budget := MoneyBudget("mails", "cost", limit, 7 * DAY)])
    age = (rows.time.max() - rows.time) // (7 * DAY)
    money.spent = {"mails": Spent(budget, rows, age, age >= 0, 7 * UNITS, 0, 0, True, False)}
    return money.steered(policy, rollout)


@pytest.mark.parametrize("last_mails", [None, 41, 48])
def test_rules_that_wait_for_a_free_cap_are_priced_on_their_own_traffic_and_not_the_logs(last_mails):
    """Or the log's last mails went to everyone, on the night before its last week or on the last of all."""
    log = old_campaigns()
    if last_mails:
        lately = np.where(log.time == last_mails * DAY, "mail", "none")
        log = log.assign(action=log.action.where(log.time < 35 * DAY, lately))
    policy, mails = steered(learned(True), log, 200, Rollout(learned=1.0)), np.zeros((UNITS, 21), bool)
    for unit, own in zip((policy.follow() for _ in range(UNITS)), mails, strict=True):
        for night in range(21):
            allowed = MENU[: 1 if own[max(night - 6, 0) :].any() else 2]
            own[night] = unit.sample(day(night), night * DAY, allowed, "none").action == "mail"
    assert mails.sum() / 3 == pytest.approx(policy.snapshot.budgets[0].use, rel=0.2)
    assert 140 < mails.sum() / 3 < 220 and mails[:, 3::7].sum() > 0.9 * mails.sum()


@pytest.mark.parametrize("nights", [1, 7])
def test_a_budget_is_kept_on_the_first_nights_of_a_ledger(nights):
    log = old_campaigns().query(f"{3 * DAY} <= time < {(3 + nights) * DAY}")
    policy = steered(learned(True), log, 200, Rollout(learned=1.0))
    assert 0 < np.mean([policy.follow().sample(day(3), 0).action == "mail" for _ in range(400)]) < 0.6


def test_the_learned_arm_pays_for_what_the_explorers_random_actions_cost_too_much():
    policy = steered(learned(False), old_campaigns(), 100, Rollout(learned=0.6, explorers=0.4))
    entries, terms = [policy.entry(day(night)) for night in range(7)], Terms.of("none", MENU)
    exploring = sum(explored(entry, MENU, MENU, terms)["mail"] for entry in entries)
    following = sum(policy.probabilities(day(night), 0, MENU, "none").get("mail", 0) for night in range(7))
    assert 0.4 * UNITS * exploring > 50 and following > 0
    assert UNITS * (0.4 * exploring + 0.6 * following) == pytest.approx(policy.snapshot.budgets[0].use, rel=0.01)
    assert 80 < policy.snapshot.budgets[0].use <= 100
