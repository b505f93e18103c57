"""The rules in words, in SQL and in columns all agree with `Policy.best`."""

import sqlite3

import duckdb
import msgspec
import numpy as np
import pytest

from spdstream import SPD, FeatureSPD, Policy
from spdstream.data.frame import frame_of_records
from spdstream.learners.features.encode.leaves import rule_places
from spdstream.policy.encoding import StateEncoder
from spdstream.policy.render.sql import case_expression
from spdstream.policy.snapshot import Choice, Entry, Snapshot, Split

AGE, TOWN = 'the "age"', "o'town"
TOWNS, ACTIONS = ["St. John's", 'a "b"', "x'); DROP TABLE t; --", "7", None], ["don't", 'say "hi"', "wait"]


def people(size, seed):
    rng = np.random.default_rng(seed)
    ages = [None if rng.random() < 0.15 else round(rng.uniform(-5, 90), 1) for _ in range(size)]
    return [{AGE: age, TOWN: TOWNS[rng.integers(5)], "code": float(rng.integers(4))} for age in ages]


def answers(policy, rows):
    """From SQLite and from DuckDB."""
    for database in (sqlite3.connect(":memory:"), duckdb.connect()):
        database.execute('CREATE TABLE t (place INT, "the ""age""" DOUBLE, "o\'town" VARCHAR, code INT, period INT)')
        database.executemany("INSERT INTO t VALUES (?, ?, ?, ?, 1)", [(k, *row.values()) for k, row in enumerate(rows)])
        yield [row[0] for row in database.execute(f"SELECT {case_expression(policy)} FROM t ORDER BY place").fetchall()]


def tree(splits, size, **learner):
    entries = tuple(Entry(k + 1, (0, 1), (k % 2, 1 - k % 2), 0, 1) for k in range(size))
    about = {"features": [AGE, TOWN, "code"]} | learner
    parts = {"states": entries, "splits": tuple(splits), "fallback": Choice((0, 1), (0.5, 0.5))}
    return Policy(Snapshot(format=2, version=0, created_at="", transitions=1, learner=about, **parts))


def test_a_learned_tree_with_missing_values_and_quotes():
    rng, learner = np.random.default_rng(0), FeatureSPD(0, categories=["code"])
    for person in people(4000, 0):
        action = rng.integers(3)
        best = (
            TOWNS.index(person[TOWN]) + (2 if person[AGE] is None else person[AGE] > 40) + (person["code"] == 1)
        ) % 3
        learner.learn_one((person, ACTIONS[action], None, float(action == best), True))
    policy, rows = learner.policy(), [*people(300, 1), {AGE: 1.0, TOWN: "never seen", "code": 9.0}]
    expected = [policy.best(row) for row in rows]
    assert len(policy.states) > 10 and len(set(expected)) == 3
    assert list(answers(policy, rows)) == [expected, expected]
    assert (rule_places(policy.snapshot.splits, frame_of_records(rows)) + 1).tolist() == list(map(policy.label, rows))


def test_a_tree_deeper_than_sqlite_nests():
    splits = [Split(AGE, k + 1 if k < 79 else -81, -1 - k, at=80 - k, missing=k % 7 > 0) for k in range(80)]
    policy, rows = Policy.from_json(tree(splits, 81).to_json()), people(200, 2)
    assert list(answers(policy, rows)) == [[policy.best(row) for row in rows]] * 2


def test_a_table_with_bins_and_periods():
    rng, recipe, learner = np.random.default_rng(0), StateEncoder((AGE, TOWN, "code"), {AGE: (0, 30.5)}), SPD(horizon=2)
    rows = [row for row in people(500, 3) if None not in row.values()]
    learner.learn_many([(recipe.label(row), ACTIONS[rng.integers(3)], None, rng.normal(), True) for row in rows[:150]])
    policy = learner.policy().amended(recipe=msgspec.to_builtins(recipe))
    assert list(answers(policy, rows)) == [[policy.best(row, 1) for row in rows]] * 2


def test_conditions_are_merged_by_field():
    splits = [Split(AGE, 1, 2, at=60), Split(AGE, -1, -2, at=18.5), Split(TOWN, -3, -4, among=("a", "b"))]
    assert list(tree(splits, 4, with_missing=[TOWN]).lookup.conditions.values()) == [
        f"{AGE} ≤ 18.5",
        f"18.5 < {AGE} ≤ 60",
        f"{AGE} > 60 and {TOWN} is either a or b",
        f"{AGE} > 60 and {TOWN} is neither a nor b (or missing)",
    ]


def test_a_snapshot_whose_splits_loop_is_refused():
    with pytest.raises(ValueError, match="do not form one tree"):
        Policy.from_json(tree([Split(AGE, 1, -1, at=1), Split(AGE, 0, -2, at=2)], 3).to_json())


def test_a_state_without_any_field_is_refused():
    with pytest.raises(ValueError, match="state has none of the fields"):
        tree([Split(AGE, -1, -2, at=1)], 2).best({"height": 3})
