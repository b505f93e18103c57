"""What can be known of `--spark` without a cluster. `make spark` runs the queries on a real one."""

import pytest
import sqlglot

from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Result
from spdstream.ledger.spark_join import QUARTERS, for_spark, whole_join
from spdstream.policy.snapshot import Rollout
from spdstream.runtime import spark
from spdstream.service.experimenting import Experimenting

HALF = Rollout(0.5, 0, "salt", phase=1)
SPARKS_OWN = {"conv", "xxhash64", "octet_length"}  # which sqlglot passes on as they are


@pytest.mark.parametrize("query", [QUARTERS, whole_join(midnights_are_dates=False)])
def test_the_join_has_a_translation(query):
    tree = sqlglot.parse_one(for_spark(query), "spark")
    unknown = {call.name.lower() for call in tree.find_all(sqlglot.exp.Anonymous)}
    assert unknown <= SPARKS_OWN and not tree.find(sqlglot.exp.Qualify)
    assert not any(isinstance(window.this, sqlglot.exp.Filter) for window in tree.find_all(sqlglot.exp.Window))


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
    with pytest.raises(ValueError, match=r"in a clone of spdstream.*\[spark\]"):
        spark.check_client()
