import csv
import io
import json

import pytest

from spdstream import SPD, FeatureSPD, Policy, evaluate
from testbed.harness import largest_difference
from tests.samples import garnet_rows, learned


def as_csv(rows, header="s,a,sp,r"):
    text = io.StringIO()
    csv.writer(text).writerows([header.split(","), *rows])
    return text.getvalue()


def test_fit_evaluate_and_holdout_agree_with_the_library(cli, tmp_path):
    rows = garnet_rows(4000)
    (tmp_path / "first.csv").write_text(as_csv(rows[:3000]))
    summary = json.loads(cli("fit", "first.csv", "--gamma", 0.9, "--json"))
    assert [summary[key] for key in ("transitions", "states", "actions", "pairs")] == [3000, 12, 3, 36]
    assert summary["fields"] == [{"state": "s", "action": "a", "next_state": "sp", "reward": "r"}]
    policy = Policy.load(tmp_path / "policy.json")
    assert largest_difference(policy, learned(rows[:3000], gamma=0.9).policy()) < 1e-9

    expected = evaluate(policy, rows[3000:]).lift_low
    assert json.loads(cli("evaluate", "policy.json", "--json", stdin=as_csv(rows[3000:])))["lift_low"] == pytest.approx(
        expected
    )
    held = json.loads(cli("fit", "-", "--gamma", 0.9, "--holdout", 0.25, "--json", stdin=as_csv(rows)))
    assert held["lift"]["lift_low"] == pytest.approx(expected)
    assert "Too little data" in cli("evaluate", "policy.json", stdin=as_csv(rows[:20]))


def test_a_bad_row_stops_fit_unless_it_is_told_to_skip(cli, tmp_path):
    text = as_csv([*[("a", "go", "end", 1)] * 5, ("a", "go", "end", "lots")])
    assert "standard input, line 7: reward" in cli("fit", stdin=text, fails=True)
    assert not (tmp_path / "policy.json").exists()
    summary = cli("fit", "--skip-bad-rows", stdin=text)
    assert "Skipped 1 bad row" in summary and "terminal, as never left: end" in summary
    assert "line 7" in cli("fit", "--dry-run", stdin=text)


def test_raw_measurements_draw_a_warning_and_bins_travel_with_the_policy(cli):
    text = as_csv(
        [(k / 7 + 0.01, "cool" if k > 140 else "wait", k / 7 + 0.02, 1) for k in range(300)], "temp,a,next_temp,r"
    )
    cli("fit", "--state", "temp", stdin=text)
    assert "--bin" in cli.stderr
    cli("fit", "--bin", "temp=10,20.1", stdin=text)
    assert not cli.stderr and "cool" in cli("show", "policy.json", "--state", 33.3)
    result = json.loads(cli("evaluate", "policy.json", "--json", stdin=text))
    assert result["transitions"] == 300 and "too little data" in result["problem"]


def test_labels_that_look_alike_draw_a_warning(cli):
    cli("fit", stdin=as_csv([("low", "order", "low", 1), ("low", "Order", "low", 1)]))
    assert "'Order' and 'order' look alike" in cli.stderr


def test_show_keeps_labels_as_text(cli, tmp_path):
    hostile = ["=cmd()", "\x1b[2J[red]", "a;@b", -3]
    rows = [
        (state, action, None, reward, True)
        for state in hostile
        for action, reward in [("+up", 9)] * 20 + [("stay", 0)] * 30
    ]
    learned(rows).policy().save(tmp_path / "policy.json")
    table = cli("show", "policy.json")
    assert "\x1b" not in table and "\\x1b[2J[red]" in table and "it took stay (60%)" in table
    exported = list(csv.DictReader(io.StringIO(cli("show", "policy.json", "--csv"))))
    assert {row["state"] for row in exported} == {"'=cmd()", "\\x1b[2J[red]", "a;@b", "-3"}
    assert (exported[0]["action"], exported[0]["visits"], exported[0]["value"]) == ("'+up", "50", "9.0")
    assert json.loads(cli("show", "policy.json", "--state", "=cmd()", "--json"))["states"][0]["action"] == "+up"
    assert "has not seen" in cli("show", "policy.json", "--state", "other", fails=True)


@pytest.mark.parametrize("kind", [SPD, FeatureSPD])
def test_show_names_the_look_ahead_and_not_a_gamma_that_discounts_nothing(cli, tmp_path, kind):
    learner, state = kind(look_ahead=30 * 86_400), {"plan": "a"} if kind is FeatureSPD else "a"
    step = {"state": state, "next_state": state, "reward": 1, "elapsed": 86_400}
    learner.learn_many([step | {"action": k % 2} for k in range(100)])
    learner.policy().save(tmp_path / "policy.json")
    heading = cli("show", "policy.json").splitlines()[0]
    assert "look-ahead 30 days" in heading and "gamma" not in heading


def test_flags_beat_variables_which_beat_the_file(cli, tmp_path):
    (tmp_path / "settings.toml").write_text("gamma = 0.1\ncaution = 0.2\nhalf-life = 30\nport = 1\n[bin]\ns = [5]\n")
    variables = {"SPDSTREAM_GAMMA": "0.4", "SPDSTREAM_CAUTION": "0.5", "SPDSTREAM_SERVICE_HOST": "set by Kubernetes"}
    snapshot = json.loads(
        cli("fit", "--config", "settings.toml", "--gamma", 0.7, "-o", "-", stdin=as_csv(garnet_rows(50)), env=variables)
    )
    assert [snapshot["learner"][key] for key in ("gamma", "caution", "half_life")] == [0.7, 0.5, 30]
    assert [entry["state"] for entry in snapshot["states"]] == ["(-inf, 5)", "[5, inf)"]


@pytest.mark.parametrize(
    ("arguments", "config", "variables", "named"),
    [
        (["run"], "gama = 0.5", {}, "nearest is gamma"),
        (["run"], "[[budgets]]\nname = 'a'\ncosts = {a = 1}\nlimt = 1", {}, "nearest is limit"),
        (["run"], "gamma = ", {}, "not valid TOML"),
        (["run"], "", {"SPDSTREAM_PUBLISH_EVRY": "1"}, "nearest is SPDSTREAM_PUBLISH_EVERY"),
        (["run"], "", {"SPDSTREAM_PORT": "many"}, "SPDSTREAM_PORT"),
        (["run", "--gamma", "1"], "", {}, "gamma must be below 1"),
        (["run", "--gama", "1"], "", {}, "--gamma"),
        (["run", "--topic", "t"], "", {}, "needs --kafka"),
        (["run", "--kafka", "nowhere"], "", {}, "HOST:PORT"),
        (["run", "--learner", "classic"], "", {}, "--n-states"),
        (["run", "--token-file", "absent"], "", {}, "absent: No such file"),
        (["fit", "absent.csv"], "", {}, "absent.csv: No such file"),
        (["fit", "settings.toml", "-o", "settings.toml"], "", {}, "overwritten"),
        (["fit", "--bin", "x=2,1"], "", {}, "increase"),
        (["serve"], "", {}, "policy file"),
        (["evaluate", "settings.toml"], "", {}, "not a policy snapshot"),
        (["flink", "--kafka", "k:1", "--episode", "id"], "", {}, "does not support --episode"),
        (["flink", "--kafka", "k:1", "--state", "a,b"], "", {}, "several fields"),
        (["flink", "--kafka", "k:1", "--action", "a');--"], "", {}, "field names"),
    ],
)
def test_an_error_is_one_line_that_names_its_cause(cli, tmp_path, arguments, config, variables, named):
    (tmp_path / "settings.toml").write_text(config)
    assert named in cli(*arguments, "--config", "settings.toml", env=variables, fails=True)


def test_simulate_is_repeatable_and_feeds_fit(cli):
    log = cli("simulate", "-n", 777, "--seed", 1)
    assert log == cli("simulate", "-n", 777, "--seed", 1) and "Read 777 transitions" in cli("fit", stdin=log)
