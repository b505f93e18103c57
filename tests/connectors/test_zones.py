"""Times that name no zone, and outcomes that have only a date."""

import datetime
import json
import time

import pandas as pd
import pytest

from spdstream import Limits
from spdstream.data.times import recorded_time
from spdstream_connectors.files.reader import FileOptions, LogReader
from spdstream_connectors.mapping.dates import Dates
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages
from testbed.ledgers import decision, outcome
from tests.connectors.decoding import values_of

WEST = "America/Los_Angeles"
MIDNIGHT = datetime.datetime(2026, 7, 4, tzinfo=datetime.UTC).timestamp()
HOUR = 3600


def filed(records, are_outcomes=False, **fields):
    """The hours since MIDNIGHT of each record, with whether it has only a date."""
    stages = Stages(Fields(**fields), Limits(), ledger=True, quiet=True, are_outcomes=are_outcomes)
    mapped = stages.mapper.map(stages.decoder.decode(values_of(records)))
    assert not mapped.problems
    found = {}
    for part in mapped.facts:
        hours = (part.columns["time"].to_numpy().astype(int) / 1e6 - MIDNIGHT) / HOUR
        dated = part.columns["dated"].to_pylist() if "dated" in part.columns else [None] * len(hours)
        found |= dict(zip(part.origin.tolist(), zip(hours.tolist(), dated, strict=True), strict=True))
    return [found[record] for record in range(len(records))]


@pytest.mark.parametrize(
    ("value", "hours"),
    [
        ("2026-07-04 09:00:00", 16),
        ("July 4, 2026 at 9:00 AM", 16),
        (202607040900, 16),
        (datetime.datetime(2026, 7, 4, 9), 16),
        ("2026-07-04", 7),
        ("2026-07-04T09:00:00Z", 9),
        ("2026-07-04 09:00 UTC", 9),
        ("2026-07-04 09:00[UTC]", 9),
        ("2026-07-04 09:00 CEST", 7),
        (MIDNIGHT, 0),
    ],
)
def test_the_zone_applies_to_just_the_times_that_name_none(value, hours):
    assert Dates(zone=WEST).seconds(value) == Dates(zone="-07:00").seconds(value) == MIDNIGHT + hours * HOUR


def test_the_zone_follows_daylight_saving():
    before, after = (Dates(zone=WEST).seconds(f"2026-03-08 {clock}") for clock in ("01:59", "03:00"))
    assert after - before == 60


@pytest.mark.parametrize("copies", [1, 100], ids=["one by one", "compiled"])
def test_a_date_alone_is_marked_on_an_outcome_and_is_the_zones_midnight_on_a_decision(copies):
    times = ["2026-07-04", "2026-07-04T00:00:00", "2026-07-04T00:00:00+02:00"] * copies
    expected = [(0, True), (7, False), (-2, False)] * copies
    assert filed([outcome("u", at, 1) for at in times], timezone=WEST) == expected
    assert filed([{"unit": "u", "time": at, "reward": 1} for at in times], True, timezone=WEST) == expected
    assert filed([decision("u", at) for at in times], timezone=WEST) == [(7, None), (7, None), (-2, None)] * copies


def test_a_datetime_with_no_zone_is_local_to_the_caller(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", WEST)
        time.tzset()
        found = {recorded_time(kind(2026, 7, 4, 9)) for kind in (datetime.datetime, pd.Timestamp)}
    time.tzset()
    assert found == {MIDNIGHT + 16 * HOUR}


@pytest.mark.parametrize(("clock", "only"), [("00:00:00", True), ("00:00:00-07:00", True), ("00:00:01", False)])
def test_a_column_of_midnights_is_recognized(tmp_path, clock, only):
    path, fields = tmp_path / "orders.csv", Fields(timezone=WEST)
    path.write_text(f"unit,time,reward\nu,2026-07-03T00:00:00,1\nu,2026-07-04T{clock},1\n")
    rows = Stages(fields, Limits()).mapper.outcome_rows
    assert LogReader(fields, Limits(), FileOptions()).has_only_midnights([str(path)], rows) == only


def test_fit_places_local_orders_by_the_zone_and_warns_without_one(cli, tmp_path):
    mails = [f"{k},2026-07-04T{hour}:00:00Z,s,{action}" for k in range(5) for hour, action in ((10, "a"), (15, "b"))]
    (tmp_path / "mails.csv").write_text("\n".join(["unit,time,state,action", *mails]))
    (tmp_path / "orders.csv").write_text(
        "\n".join(["unit,time,reward", *(f"{k},2026-07-04 11:00,9" for k in range(5))])
    )
    fit = ("fit", "mails.csv", "--outcomes", "orders.csv", "--episode", "unit", "--time", "time", "--ends-at-last-row")
    assert any("--timezone" in text for text in json.loads(cli(*fit, "--json"))["warnings"])
    rows = json.loads(cli(*fit, "--timezone", WEST, "--dry-run", "--json"))["records"]
    assert {(row["action"], row["reward"]) for row in rows} == {("a", 0), ("b", 9)}
    assert not any("--timezone" in text for text in json.loads(cli(*fit, "--timezone=-08:00", "--json"))["warnings"])
    assert "is not known" in cli(*fit, "--timezone", "Mars/Olympus", fails=True)
