"""Day numbers and their like, given as a time."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from spdstream import Policy
from spdstream.cli.main import cli
from spdstream_connectors.mapping.counted_time import unit_in

START = datetime.date(2026, 1, 5)
WEEKS = np.tile(np.arange(20), 120)
DATES = [START + datetime.timedelta(weeks=week) for week in WEEKS.tolist()]
SERIALS = [(date - datetime.date(1899, 12, 30)).days for date in DATES]
DRAWS = np.random.default_rng(0).integers(2, size=(3, len(WEEKS)))
LOG = pd.DataFrame({"who": np.arange(len(WEEKS)) // 20, "state": DRAWS[0], "action": DRAWS[1], "gain": DRAWS.sum(0)})


def run(*words):
    return CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False).stdout


def values(folder, name, times, *flags):
    LOG.assign(**{name: times}).to_csv(log := folder / "log.csv", index=False)
    roles = ("--reward", "gain", "--episode", "who", "--time", name, "--look-ahead", "30d")
    run("fit", log, *roles, *flags, "-o", folder / "policy.json")
    return [Policy.load(folder / "policy.json").value(state) for state in (0, 1)]


@pytest.fixture(scope="module")
def with_dates(tmp_path_factory):
    return values(tmp_path_factory.mktemp("dates"), "on", DATES)


@pytest.mark.parametrize(
    ("name", "times", "flags"),
    [("day", 7 * WEEKS, ()), ("weeksSinceSignup", WEEKS - 3, ()), ("t", 168 * WEEKS, ("--time-unit", "hour"))],
)
def test_counts_give_the_values_that_dates_do(tmp_path, with_dates, name, times, flags):
    assert values(tmp_path, name, times, *flags) == pytest.approx(with_dates, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "times", "cure"),
    [("t", WEEKS, "--time-unit"), ("on", SERIALS, "--time-unit"), ("week", 202_601 + WEEKS, "write them as dates")],
)
def test_counts_of_no_known_unit_are_refused(tmp_path, name, times, cure):
    with pytest.raises(ValueError, match=f"run from {min(times)} to {max(times)}.*--look-ahead.*{cure}"):
        values(tmp_path, name, times)


def test_a_spreadsheets_days_meet_the_dates_of_the_outcomes(tmp_path):
    LOG.drop(columns="gain").assign(day=SERIALS).to_csv(tmp_path / "log.csv", index=False)
    LOG[["who", "gain"]].assign(day=DATES).to_csv(tmp_path / "orders.csv", index=False)
    roles = ("--episode", "who", "--time", "day", "--outcomes", tmp_path / "orders.csv", "--outcome-reward", "gain")
    run("fit", tmp_path / "log.csv", *roles, "--one-step", "--ends-at-last-row", "-o", tmp_path / "policy.json")
    best = LOG[LOG.action == 1].groupby("state").gain.mean().tolist()
    assert [Policy.load(tmp_path / "policy.json").value(state) for state in (0, 1)] == pytest.approx(best, abs=0.02)


def test_a_plan_counts_days_too(tmp_path):
    LOG.assign(on=DATES, day=7 * WEEKS, t=SERIALS).to_csv(tmp_path / "orders.csv", index=False)
    plan = ("plan", tmp_path / "orders.csv", "--unit", "who", "--reward", "gain", "--json", "--time")
    assert (
        json.loads(run(*plan, "on"))
        == json.loads(run(*plan, "day"))
        == json.loads(run(*plan, "t", "--time-unit", "day"))
    )
    with pytest.raises(ValueError, match="too short for a plan; say what they count with --time-unit"):
        run(*plan, "t")


def test_a_name_that_leaves_the_unit_open_gives_none():
    assert [unit_in(name) for name in ("time_of_day", "day_hour", "birthday", "Study Day")] == [None, None, None, "day"]
