"""What can be known of `--spark` without a cluster. `make spark` runs the queries on a real one."""

import numpy as np
import pytest
import sqlglot

from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Result
from spdstream.ledger.engine import DuckReader
from spdstream.ledger.spark_reader import for_spark
from spdstream.policy.snapshot import Rollout
from spdstream.runtime import spark
from spdstream.service.experimenting import Experimenting
from testbed.ledgers import Ledger, history

HALF = Rollout(0.5, 0, "salt", phase=1)
SPARKS_OWN = {"conv", "hash", "shiftrightunsigned"}  # which sqlglot passes on as they are


def test_every_query_of_a_study_has_a_translation(tmp_path, monkeypatch):
    ledger, queries = Ledger(tmp_path, features=("x",)).add(history(np.random.default_rng(0), HALF)), set()
    for name in ("rows", "arrays", "batches"):

        def noting(reader, query, *rest, _run=getattr(DuckReader, name), **parameters):  # noqa: B008
            queries.add(query)
            return _run(reader, query, *rest, **parameters)

        monkeypatch.setattr(DuckReader, name, noting)
    ledger.study(Experimenting(Plan(HALF, segments=("x",)))), ledger.transitions()
    trees = [sqlglot.parse_one(for_spark(query, "x < 5"), "spark") for query in queries]
    unknown = {call.name.lower() for tree in trees for call in tree.find_all(sqlglot.exp.Anonymous)}
    windows = [window.this for tree in trees for window in tree.find_all(sqlglot.exp.Window)]
    assert len(trees) > 10 and unknown <= SPARKS_OWN
    assert windows and not any(isinstance(function, sqlglot.exp.Filter) for function in windows)  # Spark has none


def test_a_guard_is_not_called_armed_while_the_ledger_cannot_be_studied():
    experimenting = Experimenting(Plan(HALF, 5))
    experimenting.take(Result(phase=1, guard="armed"), None)
    assert experimenting.trouble["guard"] is None
    experimenting.blinded_by = "Spark cannot be reached"
    assert experimenting.status()["experiment"]["guard"] == "Spark cannot be reached"
    assert "cannot be guarded: Spark" in experimenting.trouble["guard"]


def test_a_wrong_address_and_a_missing_client_are_named(cli, monkeypatch):
    assert "such as sc://spark:15002" in cli("run", "--spark", "spark://master:7077", fails=True)
    monkeypatch.setattr(spark, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"spdstream\[spark\]"):
        spark.check_client()
