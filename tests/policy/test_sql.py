"""`show --sql` gives the actions of `Policy.best`, whatever the column's type. `make databases` adds real servers."""

import math
import os

import msgspec
import pytest
import sqlglot

from spdstream import SPD, Policy
from spdstream.policy.encoding import StateEncoder
from spdstream.policy.render.dialects import DIALECTS
from spdstream.policy.render.sql import case_expression
from spdstream.policy.snapshot import Choice, Entry, Snapshot, Split
from testbed import databases

FIELD = 'it\'s `a` "field"'
ENGINES = {"sqlite": databases.sqlite, "duckdb": databases.duck}
if os.environ.get("REAL_PARTS"):
    ENGINES |= {"postgres": databases.postgres, "mysql": databases.mysql}

TEXTS = ["low", "Low", "lów", "o'town", "back\\slash", "ends\\", 'a "b"', "x'); DROP TABLE t; --", "50%", "007", "7"]
COLUMNS = [
    ("INTEGER", [0, 1, 7, 10, 70, 100, -10]),
    ("BIGINT", [5, 10**7, 10**15, 2**53 - 1]),
    ("NUMERIC(6, 2)", [0, 5, 7.5, 7.05, 10, 100, -0.5]),
    ("NUMERIC(20, 9)", [1, 1e-5, 2.5]),
    ("DOUBLE PRECISION", [0.0, 0.1, 7.5, 10.0, 1e-5, 2.5e-7, 1e15, 12345678.0]),
    ("FLOAT4", [0.1, 0.3, 9.99, 12.0]),
    ("BOOLEAN", [False, True]),
    ("VARCHAR(40)", ["5", "10", "7.5"]),
]
CATEGORIES = [*COLUMNS, ("VARCHAR(40)", TEXTS), ("VARCHAR(40)", ["1.1", "1.10", "1", "1.0"]), ("CHAR(5)", ["a", "b"])]


@pytest.fixture(scope="module", params=ENGINES)
def agrees(request):
    """Checks a policy on a column of values, and on a missing one if `with_null`."""

    def check(policy, kind, values, with_null=True):
        values = [*values, None] if with_null else values
        run("DROP TABLE IF EXISTS t")
        run(f"CREATE TABLE t (place INTEGER, {sqlglot.column(FIELD, quoted=True).sql(engine)} {kind})")
        for place, value in enumerate(values):
            run(f"INSERT INTO t VALUES ({place}, {sqlglot.exp.convert(value).sql(engine)})")
        expected = [policy.best({FIELD: value}) for value in values]
        assert len(set(expected)) > 1
        for dialect in [engine] if engine == "mysql" else [engine, None]:
            run(f"SELECT {case_expression(policy, dialect)} FROM t ORDER BY place")
            assert [row[0] for row in cursor.fetchall()] == expected, dialect

    engine = request.param
    with ENGINES[engine]() as connection:
        cursor = connection.cursor()
        run = cursor.execute
        yield check


def chain(tests):
    """A tree with an action of its own for each test, and one for the rest."""
    size = len(tests)
    splits = [Split(FIELD, -1 - k, k + 1 if k + 1 < size else -1 - size, **test) for k, test in enumerate(tests)]
    actions = tuple(f"{TEXTS[k % len(TEXTS)]} {k}" for k in range(size + 1))
    entries = tuple(Entry(k + 1, (action,), (1.0,), 0, 1) for k, action in enumerate(actions))
    parts = {"states": entries, "splits": tuple(splits), "fallback": Choice(actions[:1], (1.0,))}
    return Policy(Snapshot(format=2, version=0, created_at="", transitions=1, learner={"features": [FIELD]}, **parts))


def table(recipe, values):
    """Each state has an action of its own."""
    learner = SPD()
    learner.learn_many([(recipe.label({FIELD: v}), f"action {k}", None, 1.0, True) for k, v in enumerate(values)])
    return learner.policy().amended(recipe=msgspec.to_builtins(recipe))


def as_label(value):
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")


@pytest.mark.parametrize(("kind", "values"), COLUMNS)
@pytest.mark.parametrize("missing", [False, True])
def test_cuts_at_the_very_values(agrees, kind, values, missing):
    cuts = sorted(map(float, values))[:-1]
    agrees(chain([{"at": cut, "missing": missing} for cut in cuts]), kind, values)


@pytest.mark.parametrize(("kind", "values"), COLUMNS)
def test_bins_that_begin_at_the_very_values(agrees, kind, values):
    recipe = StateEncoder((FIELD,), {FIELD: tuple(sorted(map(float, values))[1:])})
    agrees(table(recipe, [*values, None]), kind, values)


@pytest.mark.parametrize(("kind", "values"), CATEGORIES)
def test_categories_and_labels(agrees, kind, values):
    agrees(chain([{"among": (as_label(value),), "missing": k == 1} for k, value in enumerate(values)]), kind, values)
    agrees(table(StateEncoder((FIELD,)), values), kind, values, with_null=False)


def test_texts_among_numbers(agrees):
    policy = chain([{"among": ("unknown",)}, {"at": 5.0}, {"at": 7.0, "missing": True}])
    agrees(policy, "VARCHAR(40)", ["unknown", "3", "-2.5", "10", "5 kg", "-", ""])


@pytest.mark.parametrize("missing", [False, True])
def test_a_text_that_is_no_number_is_missing(agrees, missing):
    texts = ["", "  ", "NaN", "n/a", ".", " 3 ", "+7", "7.", "-2"]
    agrees(chain([{"at": -1.0, "missing": missing}, {"at": 5.0}, {"at": 9.0}]), "VARCHAR(40)", texts)
    agrees(chain([{"at": 0.5, "missing": missing}]), "VARCHAR(40)", [*texts, " true "])
    agrees(table(StateEncoder((FIELD,), {FIELD: (5.0,)}), ["", "3", "7"]), "VARCHAR(40)", ["", "3", "7"])


def test_not_a_number_is_missing():
    policy, column = chain([{"at": 5.0, "missing": True}]), sqlglot.column(FIELD, quoted=True).sql()
    with databases.duck() as connection:
        rows = connection.execute(f"SELECT {case_expression(policy)} FROM (SELECT 'NaN'::DOUBLE AS {column})")
        assert rows.fetchone()[0] == policy.best({FIELD: math.nan}) != policy.best({FIELD: 9})


@pytest.mark.parametrize("dialect", DIALECTS)
def test_in_every_dialect_a_field_is_a_column_and_a_label_is_a_text(dialect):
    tree = sqlglot.parse_one(case_expression(chain([{"among": tuple(TEXTS)}]), dialect), read=DIALECTS[dialect])
    assert {column.name for column in tree.find_all(sqlglot.exp.Column)} == {FIELD}
    assert set(TEXTS) <= {literal.this for literal in tree.find_all(sqlglot.exp.Literal)}


def test_what_cannot_be_written_safely_is_refused():
    for label, dialect, named in (
        ("a\nb", None, "control"),
        ("${env:HOME}", "spark", "variable"),
        ("a", "x", "one of"),
    ):
        with pytest.raises(ValueError, match=named):
            case_expression(chain([{"among": (label,)}]), dialect)
