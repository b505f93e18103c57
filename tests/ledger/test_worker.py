"""The ledger's worker, a turn at a time, on a clock that the test moves."""

import os

import pytest
from msgspec.structs import replace

from spdstream.data.keys import keys_of_texts
from spdstream.deciding.arms import arm_at, point_of
from spdstream.experiment.plan import Plan
from spdstream.ledger.folder import LedgerDamaged
from spdstream.policy.snapshot import Rollout
from spdstream.service.analysis import Timing
from spdstream.service.erasing import ErasureStage
from testbed.ledgers import DAY, T0, Worked, decision, outcome, visits, week

GONE = int(keys_of_texts(["gone"])[0])


def ask_to_erase(ledger, until):
    ledger.folder.amend(lambda manifest: replace(manifest, erased={GONE: until}, erasing=(GONE,)))


def stages_until(ledger, last):
    seen = []
    while (stage := ledger.eraser.stage(ledger.worker.standing)) is not last:
        seen.append(stage.name)
        ledger.turn()
    return list(dict.fromkeys(seen))


def test_it_opens_no_table_until_there_is_a_record(tmp_path):
    ledger = Worked(tmp_path)
    assert not ledger.turn() and ledger.worker.is_current and not (tmp_path / "tables.duckdb").exists()
    ledger.file(week())
    assert not ledger.worker.is_current
    assert ledger.settle().overview.decisions == 7 and ledger.worker.is_current


def test_it_sends_nothing_more_until_the_learner_has_acted(tmp_path):
    ledger = Worked(tmp_path)
    ledger.file(week("a")), ledger.worker.turn()
    sent = ledger.worker.reports.qsize()
    ledger.file(week("b")), ledger.worker.turn()
    assert ledger.worker.reports.qsize() == sent > 0 and not ledger.folder.incoming and not ledger.worker.is_current
    ledger.settle(after=1)
    assert ledger.training.learner.transitions == 12


def test_a_slight_change_to_much_waits_and_a_large_one_does_not(tmp_path):
    ledger = Worked(tmp_path, Timing(gamma=0, one_step=True, outcome_wait=0), one_step=True)
    ledger.settle([record for k in range(15_000) for record in (decision(k, T0 + k), outcome(k, T0 + k, 1))])
    assert ledger.training.total_reward == 15_000
    ledger.settle([outcome(7, T0 + 7, -1)]), ledger.settle(after=8)
    assert ledger.training.total_reward == 15_000 and ledger.worker.is_current
    ledger.settle(after=2)
    assert ledger.training.total_reward == 14_999
    ledger.settle([outcome(8, T0 + 8, -1)]), ledger.settle(after=90)
    assert ledger.training.total_reward == 14_999
    ledger.settle([outcome(7, T0 + 7, -998)])
    assert ledger.training.total_reward == 14_000


def test_an_erasure_goes_through_its_stages_and_waits_for_a_reader(tmp_path):
    ledger = Worked(tmp_path)
    ledger.settle(week("gone") + week("stays")), ask_to_erase(ledger, T0 + 9 * DAY)
    with ledger.reading():
        assert stages_until(ledger, ErasureStage.REMOVING) == ["WITHHOLDING"]
        ledger.settle(after=1), ledger.settle(after=59)
        assert ledger.worker.holds_back_policies and not ledger.worker.trouble["erasing"]
        ledger.settle(after=2)
        assert "waits for an export" in ledger.worker.trouble["erasing"]
    assert stages_until(ledger, ErasureStage.IDLE) == ["REMOVING", "RELEARNING", "SCRUBBING", "FINISHING"]
    assert ledger.training.learner.transitions == 6 and not any(ledger.worker.trouble.values())


@pytest.mark.parametrize(
    "stage", [ErasureStage.REMOVING, ErasureStage.RELEARNING, ErasureStage.SCRUBBING, ErasureStage.FINISHING]
)
def test_a_unit_that_is_erased_again_during_its_erasure_is_erased_again(tmp_path, stage):
    ledger = Worked(tmp_path)
    ledger.settle(week("gone") + week("stays")), ask_to_erase(ledger, T0 + 9 * DAY), stages_until(ledger, stage)
    ledger.add([decision("gone", T0 + 10 * DAY)]), ask_to_erase(ledger, T0 + 11 * DAY)
    assert ledger.settle().overview.decisions == 7 and not ledger.folder.manifest.erasing


def test_an_erasure_that_the_disk_refuses_is_trouble_and_is_tried_again(tmp_path):
    def refusing(keys):
        raise OSError("no space left")

    ledger, scrub = Worked(tmp_path), lambda keys: True
    ledger.traces.scrub = refusing
    ledger.settle(week("gone")), ask_to_erase(ledger, T0 + 9 * DAY), stages_until(ledger, ErasureStage.SCRUBBING)
    ledger.turn(), ledger.turn()
    assert "no space left" in ledger.worker.trouble["ledger"] and ledger.folder.manifest.erasing
    ledger.traces.scrub = scrub
    ledger.settle()
    assert not ledger.folder.manifest.erasing and not ledger.worker.trouble["ledger"]


def test_old_days_go_after_their_grace_and_do_not_come_back(tmp_path):
    ledger = Worked(tmp_path, keep=3 * DAY, grace=DAY)
    assert ledger.settle(week()).overview.decisions == 7
    assert ledger.settle(after=DAY + 60).overview.decisions == 4 == ledger.settle(week()).overview.decisions
    assert ledger.worker.skipped()["too_old"] == 6 and not ledger.worker.trouble["retention"]


def test_past_its_size_days_to_come_go_first_and_the_newest_day_stays(tmp_path):
    ledger = Worked(tmp_path / "roomy", most_bytes=120_000)
    ahead = [outcome("tester", ledger.clock.now() + (3650 + day) * DAY, 0) for day in range(30)]
    assert ledger.settle(week() + ahead).overview.decisions == 7
    assert "dated in the future" in ledger.worker.trouble["retention"]
    ledger.settle(after=DAY + 1)
    assert not ledger.worker.trouble["retention"]
    assert Worked(tmp_path / "tight", most_bytes=1).settle(week()).overview.since == T0 + 6 * DAY + 60


def test_units_keep_their_arms_and_totals_when_the_days_of_a_wider_rollout_go(tmp_path):
    """The policy did lasting good to all who once had it, so those whom the narrower share left are no control."""
    records = []
    for day in range(0, 40, 2):
        rollout = Rollout(0.8 if day < 20 else 0.2, 0, "s")
        for unit in range(200):
            point, time = point_of("s", str(unit)), T0 + day * DAY + unit + 1
            about = {"arm": arm_at(point, rollout), "shares": [rollout.learned, 0], "phase": 1, "policy_version": day}
            records += [decision(unit, time, **about), outcome(unit, time + 60, 10 + unit % 3 + 3 * (point < 0.8))]
    ledger = Worked(tmp_path, plan=Plan(rollout))
    ledger.settle(records)
    whole = ledger.experimenting.result
    ledger.keep_from(T0 + 22 * DAY)
    kept = ledger.experimenting.result
    assert ledger.worker.findings.overview.decisions == 9 * 200 and kept.moved == whole.moved > 100
    assert (kept.units, kept.lift) == (whole.units, pytest.approx(whole.lift))
    assert kept.rate == pytest.approx(3 * 3.5, rel=0.15)

    ledger.folder.amend(
        lambda now: replace(now, erased={int(keys_of_texts(["5"])[0]): 4e9}, erasing=(int(keys_of_texts(["5"])[0]),))
    )
    ledger.settle()
    assert sum(ledger.experimenting.result.units.values()) + ledger.experimenting.result.moved == 199


def test_a_month_in_which_the_business_is_closed_makes_nobody_leave(tmp_path):
    def endings():
        return sum(tally.decisions - tally.returns for tally in ledger.training.learned.tallies.values())

    ledger = Worked(tmp_path)
    age = ledger.settle(visits(range(50), range(12))).review.ripeness.age
    for later in (
        [outcome(k, T0 + 25 * DAY, -1) for k in range(3)],
        visits(range(4), [42]),
        visits(range(4, 50), [42]),
    ):
        found = ledger.settle(later, after=100)
        assert endings() < 50 / 4 and "no unit had a decision from 2025-01-1" in found.warnings[0]
    assert ledger.settle(visits(range(50), range(43, 46)), after=100).review.ripeness.age == pytest.approx(age, rel=0.1)
    assert ledger.training.learner.transitions > 14 * 50


def test_a_weekly_job_is_not_closed_between_its_runs(tmp_path):
    found = Worked(tmp_path).settle(visits(range(200), range(0, 70, 7)))
    assert not found.reckoning.closed and found.review.ripeness.typical_gap == pytest.approx(7 * DAY, rel=0.05)


@pytest.mark.parametrize("calls", [1, 2, 3])
def test_calls_for_one_page_are_one_visit(tmp_path, calls):
    records = visits(range(60), range(10))
    again = [
        one | {"time": one["time"] + k / 100, "decision_id": f"{one['decision_id']}+{k}"}
        for one in records[::2]
        for k in range(1, calls)
    ]
    ledger = Worked(tmp_path)
    assert ledger.settle(records + again).review.ripeness.typical_gap == pytest.approx(DAY, rel=0.1)
    assert ledger.experimenting.result.period == 7 * DAY


@pytest.mark.parametrize(("zone", "midnight"), [("UTC", 0), ("Asia/Tokyo", 0), ("Asia/Tokyo", -9 * 3600)])
def test_orders_that_all_come_at_midnight_are_dated_by_their_day(tmp_path, zone, midnight):
    ledger = Worked(tmp_path, Timing(gamma=0.9, timezone=zone))
    for day in range(6):
        nightly = [decision(unit, T0 + day * DAY + 7200, day) for unit in range(10)]
        ledger.settle([*nightly, *(outcome(unit, T0 + day * DAY + midnight, day) for unit in range(10))])
    (batch,) = ledger.transitions()
    assert batch.reward.tolist() == batch.state.tolist()


def test_midnight_is_a_time_like_any_other_where_orders_come_all_day(tmp_path):
    ledger, hours = Worked(tmp_path), range(100)
    ledger.settle(
        [one for k in hours for one in (decision("u", T0 + 3600 * k - 60, k), outcome("u", T0 + 3600 * k, k))]
    )
    assert ledger.transitions()[0].reward.tolist() == list(hours)


def test_a_slow_clock_in_one_arm_is_unsound(tmp_path):
    records = visits(range(400), [3])
    slow = {one["unit"] for one in records if one.get("arm") == "learned"}
    ledger = Worked(tmp_path)
    ledger.settle(
        [one | {"time": one["time"] - 25 * 3600 * ("reward" in one and one["unit"] in slow)} for one in records]
    )
    assert (
        ledger.experimenting.result.verdict == "unsound"
        and "before their first decision" in ledger.experimenting.result.why
    )


def test_bytes_that_rot_unseen_are_found_by_the_audit(tmp_path, monkeypatch):
    ledger = Worked(tmp_path)
    ledger.settle(week())
    monkeypatch.setattr("spdstream.ledger.files.checksum_of", lambda path: 0)  # the file's times say nothing of it
    ledger.settle(after=9)
    with pytest.raises(LedgerDamaged, match="does not match"):
        ledger.settle(after=2)


@pytest.mark.parametrize(
    "harm", [os.unlink, lambda path: os.truncate(path, 9000), lambda path: path.write_bytes(b"x" * 99_999)]
)
def test_tables_that_are_lost_or_damaged_are_rebuilt(tmp_path, harm):
    ledger = Worked(tmp_path)
    before = ledger.settle(visits(range(20), range(5)))
    ledger.close()
    harm(tmp_path / "tables.duckdb")
    assert Worked(tmp_path).settle() == before


def test_whole_tables_are_taken_up_unless_the_zone_has_changed(tmp_path):
    def rewards(zone):
        ledger = Worked(tmp_path, Timing(gamma=0.9, timezone=zone))
        ledger.settle(records)
        found = ledger.transitions()[0].reward.tolist(), ledger.history.edition
        ledger.close()
        return found

    records = [
        decision("u", T0 + 3600, decision_id=1),
        decision("u", T0 + DAY + 3600, decision_id=2),
        outcome("u", "2025-01-01", 5, id=1),
    ]
    assert [rewards(zone) for zone in ("UTC", "UTC", "America/Chicago")] == [([5, 0], 2), ([5, 0], 1), ([0, 5], 2)]


def test_the_tables_count_against_the_size_and_the_room_of_dropped_days_is_not_counted_again(tmp_path):
    def daily(day):
        return [decision(unit, T0 + day * DAY + unit, decision_id=f"{unit}@{day}") for unit in range(1, 3001)]

    def on_disk():
        ledger.history.engine.close()  # which empties DuckDB's log into its file
        return ledger.folder.size + ledger.history.engine.size

    ledger = Worked(tmp_path)
    ledger.settle([record for day in range(20) for record in daily(day)])
    whole = on_disk()
    assert ledger.folder.size < 0.5 * whole
    for share, fewest, most in ((0.9, 16, 18), (0.5, 5, 10)):
        vars(ledger._retention)["most_bytes"] = share * whole
        for _ in range(3):
            days = ledger.settle(after=60).overview.decisions / 3000
            size = on_disk()
        assert fewest <= days <= most and size < 1.25 * share * whole
    assert "its oldest days" in ledger.worker.trouble["retention"]
