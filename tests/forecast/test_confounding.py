"""Logs whose actions were not drawn as they seem to be."""

import json

import numpy as np
import pandas as pd
import pytest

from spdstream.cli import settings
from spdstream.cli.reading import Reading
from spdstream.cli.splitting import holdout_splitter
from testbed import confounded as study
from testbed.traps import doubts, saved


@pytest.mark.parametrize("case", ["Households", "Stores"])
@pytest.mark.parametrize("trap", [study.chosen_by_unit, study.chosen_by_calendar, study.clean_panel, study.tied_times])
def test_a_panel_is_named_for_what_it_was_chosen_by(trap, case):
    assert trap(study.PANELS[case], 0)


@pytest.mark.parametrize(
    "trap", [study.cause_in_reward, study.clean_trial, study.after_the_action, study.rule_is_already_best]
)
def test_a_trial_ends_in_a_right_answer_or_a_warning(trap):
    assert trap(study.TRIALS["Small"], 0)


def test_a_household_that_is_not_named_as_the_episode_is_found_among_the_fields():
    rows = study.panel((300, 8, 2, {"step": "week"}), 0, "unit")[0].drop(columns="week")
    (text,) = doubts(rows, features=["visits"], one_step=True)
    assert text.startswith("the field 'unit' outside the state")


def test_declared_clusters_answer_the_warnings():
    rows, flags = study.drawn_groups(study.GROUPS["Schools"], 0)
    assert study.groups_not_declared(study.GROUPS["Schools"], 0)
    assert not doubts(rows.assign(size=rows.group * 7 % 16), cluster="group", **flags)
    assert not doubts(rows, effects=["group"], cluster="", **flags)
    rows, flags = study.panel(study.PANELS["Households"], 0, "week")
    assert not doubts(rows, cluster="week", **flags)


@pytest.mark.parametrize("state", [{"features": ["age"]}, {"state": ["band"]}])
@pytest.mark.parametrize("unit", ["cluster", "episode"])
def test_errors_are_those_of_the_groups_means(state, unit, tmp_path):
    def log(seed):
        rows = study.drawn_groups((60, 40, {}), seed)[0]
        return rows.assign(reward=rows.reward + 30 * rows.action, at=1.7e9 + rows.index)

    flags = {"one_step": True, unit: "group"} | state
    flags |= {"episode": "person", "time": "at"} if unit == "cluster" else {}
    rows = log(0).assign(person=lambda rows: rows.index // 2) if unit == "cluster" else log(0)
    lift = study.fitted(rows, 0.5, **flags)["lift"]
    # Treating all gains half the difference between the arms. A group's mean has the spread 8.1.
    groups = 30 if unit == "cluster" else 60
    assert lift["standard_error"] > 0.8 * 8.1 / np.sqrt(groups) and lift["standard_error"] < 4.5
    assert lift["lift_low"] < 15 < lift["lift_high"]


def test_two_groups_give_no_number():
    rows, flags = study.drawn_groups((4, 400, {"state": ["band"]}), 0)
    assert "too few of them" in study.fitted(rows, 0.5, cluster="group", **flags)["lift"]["problem"]


def held_out(rows, **flags):
    with saved(rows) as path:
        given = settings.Fit(**flags)
        parted = holdout_splitter(Reading(given, [str(path)]).batches(lambda batch: {}), 0.5)
        return [parted(batch)[1] for batch in Reading(given, [str(path)]).batches(lambda batch: {}) if len(batch)]


def test_the_latest_steps_are_held_out_unless_they_end_every_episode():
    rows, flags = study.panel(study.PANELS["Households"], 0)
    assert {step for batch in held_out(rows, **flags) for step in batch.step} == set(range(7, 14))
    games = held_out(rows.assign(done=rows.week == 14), **flags)
    assert {step for batch in games for step in batch.step} == set(range(15))


def test_an_outcome_at_the_instant_of_a_decision_is_named(cli, tmp_path):
    (tmp_path / "log.csv").write_text("unit,at,state,action\n1,2026-01-01,a,x\n1,2026-02-01,a,y\n1,2026-03-01,a,x\n")
    flags = ("fit", "log.csv", "--outcomes", "out.csv", "--episode", "unit", "--time", "at", "--outcome-reward=-1")
    for day, named in (("01", True), ("02", False)):
        (tmp_path / "out.csv").write_text(f"unit,at\n1,2026-02-{day}\n")
        assert "reward from a constant" in cli(*flags) and ("1 outcome has the very time" in cli.stderr) == named


def test_a_test_without_a_state_compares_the_actions(cli, tmp_path):
    rng = np.random.default_rng(0)
    a, b = rng.normal(1, 2, 300), rng.normal(0, 1, 200)
    pd.DataFrame({"action": ["a"] * 300 + ["b"] * 200, "reward": [*a, *b]}).to_csv(tmp_path / "ab.csv", index=False)
    best, other = json.loads(cli("fit", "ab.csv", "--one-step", "--json"))["comparison"]
    assert (best["action"], best["rows"], other["difference"]) == ("a", 300, pytest.approx(b.mean() - a.mean()))
    welch = np.sqrt(a.var(ddof=1) / 300 + b.var(ddof=1) / 200)
    assert other["high"] - other["difference"] == pytest.approx(1.96 * welch, rel=1e-3)
