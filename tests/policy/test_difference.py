"""Two policies' difference, and a rule's words, against counting by hand."""

import numpy as np
import pytest

from spdstream import SPD, Policy
from spdstream.policy.render.difference import difference
from spdstream.policy.render.rules import reason
from spdstream.policy.snapshot import Choice, Entry, Snapshot, Split

RNG = np.random.default_rng(0)
PEOPLE = [{"idle": RNG.uniform(0, 100), "plan": str(RNG.choice(["basic", "plus", "pro"]))} for _ in range(4000)]


def tree(splits, actions):
    def made(visits):
        choices = [(("mail", "none"), (float(a == "mail"), float(a == "none"))) for a in actions]
        entries = tuple(Entry(k + 1, *choice, 0, visits[k], (visits[k] / 2,) * 2) for k, choice in enumerate(choices))
        parts = {"states": entries, "splits": tuple(splits), "fallback": Choice(("mail", "none"), (0.5, 0.5))}
        learner = {"features": ["idle", "plan"]}
        return Policy(Snapshot(format=2, version=0, created_at="", transitions=1, learner=learner, **parts))

    blank = made([0] * len(actions))
    return made(np.bincount([blank.label(person) - 1 for person in PEOPLE]).tolist())


OLD = tree([Split("idle", -1, -2, at=20)], ["none", "mail"])
MOVED = tree([Split("idle", -1, -2, at=30)], ["none", "mail"])
BY_PLAN = tree([Split("plan", -1, 1, among=("basic", "plus")), Split("idle", -2, -3, at=50)], ["none", "none", "mail"])


@pytest.mark.parametrize("new", [MOVED, BY_PLAN])
def test_the_share_is_that_of_the_people_whose_action_changes(new):
    counted = np.mean([OLD.best(person) != new.best(person) for person in PEOPLE])
    exact, guessed = difference(OLD, new, PEOPLE), difference(OLD, new)
    assert exact.share == pytest.approx(counted) and not exact.estimated
    assert guessed.share == pytest.approx(counted, abs=0.01) and guessed.estimated


def test_a_moved_threshold_names_only_those_between():
    (change,) = difference(OLD, MOVED).changes
    assert change[:3] == ("20 < idle ≤ 30", "mail", "none")
    assert change.share == pytest.approx(np.mean([20 < person["idle"] <= 30 for person in PEOPLE]), abs=1e-4)
    assert difference(OLD, OLD).lines() == ["Against the old policy, no decision gets another action."]


def test_going_from_half_treated_to_all_changes_half():
    policy = tree([], ["mail"])
    assert difference(policy.logged(), policy).lines("the log")[:2] == [
        "Against the log, 50% of decisions get another action.",
        "  mail goes from 50% to 100% of decisions.",
    ]


def table(best):
    learner = SPD(gamma=0)
    learner.learn_many([(s, a, s, float(a == best[s])) for s in ("x", "y", "y", "y") for a in ("a", "b")] * 50)
    return learner.policy().rounded()


def test_tables_are_compared_by_state_and_not_with_trees():
    (change,) = difference(table({"x": "a", "y": "a"}), table({"x": "b", "y": "a"})).changes
    assert change == ("the state is x", "a", "b", 0.25, 0.25)
    with pytest.raises(ValueError, match="takes a log"):
        difference(OLD, table({"x": "a", "y": "a"}))


def test_a_reason_is_the_rule_and_its_words():
    assert reason(BY_PLAN, {"idle": 70, "plan": "pro"}) == (3, "plan is neither basic nor plus and idle > 50")
    assert [reason(table({"x": "a", "y": "a"}), state) for state in "xz"] == [(None, "x"), None]
