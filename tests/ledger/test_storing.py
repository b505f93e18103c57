import csv
import io
import json
import math
import time

import pyarrow.parquet as parquet
import pytest
from msgspec.structs import replace

from spdstream.data.batch import join_batches
from spdstream.data.keys import keys_of_texts
from spdstream.data.limits import Limits
from spdstream.ledger import parts
from spdstream.ledger.fields import field_trouble
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.manifest import Void
from spdstream.ledger.unplaced import unplaced
from testbed.ledgers import DAY, T0, Ledger, decision, outcome, week


def stored(ledger, column):
    return [value for part in ledger.folder.parts for value in parquet.read_table(part.path)[column].to_pylist()]


def rewards(ledger, **rules):
    return join_batches(ledger.transitions(**rules)).reward.tolist()


@pytest.mark.parametrize("copies", [1, 100])  # the second goes through compiled code
def test_a_state_is_stored_as_it_came(tmp_path, copies):
    state = {"x": 1.5, "extra": {"state": 'a"}],\\', "list": [1, 2]}, "é": None}
    records = [{"junk": {"state": 0}} | decision(f"u{k}", T0, state) for k in range(copies)]
    ledger = Ledger(tmp_path, features=("x",)).add(records)
    assert list(map(json.loads, stored(ledger, "state"))) == [state] * copies
    assert sorted(stored(ledger, "unit")) == sorted(f"u{k}" for k in range(copies))


def test_records_without_ids_are_known_by_where_they_were_read(tmp_path):
    ledger, twins = Ledger(tmp_path), [outcome("u", T0, 5)] * 2
    ledger.add(twins).offset = 0
    assert stored(ledger.add(twins), "reward") == [5, 5] and ledger.folder.manifest.repeated == 0


def test_stretches_that_meet_at_a_decision_give_it_once(tmp_path):
    ledger, fourth = Ledger(tmp_path).add(week()), T0 + 3 * DAY + 60
    assert (rewards(ledger, until=fourth), rewards(ledger, after=fourth)) == ([0, 1, 2, 3], [4, 5, 6])


def test_money_that_names_an_unknown_decision_goes_to_no_other(tmp_path):
    assert rewards(Ledger(tmp_path).add([*week(), outcome("u", T0 + DAY + 99, 50, decision_id="x")])) == list(range(7))


def test_a_seen_id_is_a_retry_only_with_the_same_reward(tmp_path):
    order = outcome("u", T0 + 99, 50, id="order")
    ledger = Ledger(tmp_path).add([decision("u", T0), order]).add([order | {"time": T0 + 100}, order | {"reward": -20}])
    assert rewards(ledger) == [30] and (ledger.folder.manifest.repeated, ledger.folder.manifest.reused_ids) == (1, 1)


def test_a_retry_that_got_another_action_is_counted_and_not_learned(tmp_path):
    records = [
        *week(),
        decision("u", T0 + 2 * DAY + 61, action="b", decision_id=2),
        decision("u", T0 + 90, decision_id=0),
    ]
    ledger = Ledger(tmp_path).add(records)
    with ledger.reading() as reader:
        assert reader.value("SELECT count(*) FROM steps WHERE conflict") == 2
    assert rewards(ledger) == [0, 1, 3, 4, 5, 6] and ledger.folder.manifest.repeated == 1


def test_a_void_takes_every_decision_that_might_reach_into_it(tmp_path):
    ledger = Ledger(tmp_path).add([*week(), outcome("u", T0 + 3 * DAY + 500, -1, decision_id=0)])
    for only, kept in (("outcomes", [1, 2, 5, 6]), (None, [1, 5, 6])):
        void = Void(T0 + 3 * DAY, T0 + 5 * DAY, only)
        ledger.folder.amend(lambda manifest, void=void: replace(manifest, voids=(void,)))
        assert rewards(ledger, ripe_age=DAY, money_age=60) == kept
    exported = [row["reward"] for row in csv.DictReader(io.StringIO(ledger.export().decode()))]
    assert exported == ["", "1.0", "2.0", "", "", "5.0", "6.0"]


def test_money_that_belongs_to_no_decision_is_counted_however_early_it_is(tmp_path):
    strays = [outcome("stranger", T0 + DAY, -7), outcome("u", T0 + DAY, 2, decision_id="unknown")]
    early, by_day = outcome("late", T0 + DAY + 1, 60), outcome("late", "2025-01-06", 10)
    history = outcome("u", T0 - 300 * DAY, 100)
    ledger = Ledger(tmp_path).add([*week(), *strays, early, by_day, history, decision("late", T0 + 5 * DAY + 9000)])
    with ledger.reading() as reader:
        found = unplaced(reader, T0, -math.inf)
    assert found[:2] == (169 / 200, 4) and found.trouble.startswith("69% of the money, in 3 outcomes")
    assert 10 in rewards(ledger)


@pytest.mark.parametrize(("slow_for", "is_unsafe"), [("ab", False), ("b", True)])
def test_money_that_one_action_loses_more_of_makes_the_lift_unsafe(tmp_path, slow_for, is_unsafe):
    records = []
    for unit in range(400):
        action, time = "ab"[unit % 2], T0 + 1000 * unit
        is_slow = action in slow_for and unit % 4 < 2
        records += [decision(unit, time, action=action), outcome(unit, time + 60 - 25 * 3600 * is_slow, 10)]
    with Ledger(tmp_path).add(records).reading() as reader:
        found = unplaced(reader, T0, -math.inf)
    assert found.share == 0.25 * len(slow_for) and found.trouble and bool(found.by_action) == is_unsafe


def days_from_now(days, each=100):
    return [outcome(k, int(time.time()) + day * DAY - k, 1) for day in days for k in range(each)]


@pytest.mark.parametrize("ahead", [[365, 366], [7], [30, 31, 32], [365, 730]])
def test_no_batch_from_the_future_moves_the_clock(tmp_path, ahead):
    ledger = Ledger(tmp_path).add(days_from_now(range(-5, 1)))
    now = ledger.watermark().now
    assert ledger.add(days_from_now(ahead, 1000)).watermark() == (now, 1000 * len(ahead))


@pytest.mark.parametrize("days", [range(-3, 20), range(0, 70, 7), range(900, 910)])
def test_a_simulation_leads_the_clock_into_the_future_step_by_step(tmp_path, days):
    ledger = Ledger(tmp_path).add(days_from_now(days)).add(days_from_now([days[-1] + 365]))
    assert ledger.watermark() == (pytest.approx(time.time() + days[-1] * DAY, abs=600), 100)


def test_a_service_that_has_kept_time_for_hours_is_no_simulation(tmp_path, monkeypatch):
    ledger, began = Ledger(tmp_path), time.time()
    for hour in range(4):
        monkeypatch.setattr(time, "time", lambda hour=hour: began + 3600 * hour)
        ledger.add(days_from_now([0]))
    assert ledger.add(days_from_now([1], 1000)).watermark().ahead == 1000


def test_in_a_replay_a_wild_date_passes_and_an_unread_source_holds_the_clock(tmp_path):
    ledger = Ledger(tmp_path).add([outcome(k, T0 + 300 * DAY, 1) for k in range(2)])
    ledger.add([outcome(k, T0, 1) for k in range(9)], "slow").add([outcome(k, T0 + DAY, 1) for k in range(1000)])
    assert ledger.watermark().now == T0 + DAY and ledger.watermark(["slow[0]"]).now == T0


def test_an_erased_unit_stays_out_until_it_comes_back(tmp_path):
    ahead = outcome("gone", T0 + 400 * DAY, 1)
    ledger, key = Ledger(tmp_path).add([*week("gone"), ahead, *week("stays")]), int(keys_of_texts(["gone"])[0])
    erasure = {"erased": {key: T0 + 9 * DAY}, "erased_ahead": {key: (ahead["time"],)}}
    ledger.folder.amend(lambda manifest: replace(manifest, **erasure))
    with ledger.reading():
        assert not parts.remove_erased(ledger.folder, ledger.folder.manifest, lambda share: None)
    assert parts.remove_erased(ledger.folder, ledger.folder.manifest, lambda share: None)
    ledger.history.rebuild()
    refunds = [outcome("gone", T0 + 12 * DAY, -5, decision_id=3), outcome("gone", T0 + 9.5 * DAY, -6)]
    assert set(stored(ledger.add([*week("gone"), ahead, *refunds]), "unit")) == {"stays"}
    assert ledger.folder.manifest.of_erased == 17

    ledger.add([decision("gone", T0 + 10 * DAY, decision_id="new"), outcome("gone", T0 + 11 * DAY, 50), *refunds])
    ledger.add([outcome("gone", T0 + 12 * DAY, 7, decision_id="new")])
    assert rewards(ledger) == [*range(7), 57] and ledger.folder.manifest.of_erased == 19


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize("unused", ["x" * 300, list(range(2000)), 1e200, {"deep": {"er": ["x" * 300]}}])
def test_a_field_that_is_not_learned_from_refuses_no_decision(tmp_path, unused, copies):
    records = [decision(k, T0, {"Idle": 3, "shop": {"size": 2}, "url": unused}) for k in range(copies)]
    (batch,) = Ledger(tmp_path, features=("idle", "shop")).add(records).transitions()
    assert batch.fields.records() == [{"idle": 3, "shop.size": 2}] * copies


@pytest.mark.parametrize(
    "fault",
    [
        {"state": {"x": "y" * 300}},
        {"state": {"other": 1}},
        {"action": "a" * 300},
        {"state": {"x": 1, "note": "y" * Limits().max_record_bytes}},
    ],
)
def test_a_refused_decision_keeps_its_money_from_the_one_before(tmp_path, fault):
    records = [record | {"state": {"x": 1}} if "state" in record else record for record in week()]
    ledger = Ledger(tmp_path, features=("x",)).add([*records[:6], records[6] | fault, *records[7:]], refused=1)
    assert rewards(ledger) == [0, 1, 4, 5, 6] and rewards(ledger, one_step=True) == [0, 1, 2, 4, 5, 6]
    assert max(len(state or "") for state in stored(ledger, "state")) < 1000
    assert rewards(ledger.add(records[6:7])) == list(range(7))  # it was mended, and sent again


def test_the_files_are_private_and_have_one_writer_and_a_format(tmp_path):
    ledger = Ledger(tmp_path / "a [b]\\*").add(week())
    assert rewards(ledger) == list(range(7))
    assert not any(path.stat().st_mode & 0o077 for path in ledger.folder.path.rglob("*"))
    with pytest.raises(ValueError, match="another learner"):
        LedgerFolder(ledger.folder.path)
    with pytest.raises(ValueError, match="question mark"):
        Ledger(tmp_path / "what?")
    (tmp_path / "ledger.json").write_text('{"format": 3}')
    with pytest.raises(ValueError, match="newer"):
        LedgerFolder(tmp_path)


def test_an_export_keeps_whole_numbers_of_both_signs_whole(tmp_path):
    ledger = Ledger(tmp_path, features=("x",)).add([decision(k, T0 + k, {"x": k - 1}) for k in range(3)])
    assert parquet.read_table(io.BytesIO(ledger.export("parquet")))["x"].to_pylist() == [-1, 0, 1]


def test_an_export_keeps_users_text_as_text_and_every_field_apart(tmp_path):
    states = [{"action": 1, "=cmd": "@SUM(1)", "shop": {"size": -2}}, {"action": 2.5, "=cmd": 3, "v": [1, 2]}]
    records = [decision("'); DROP TABLE x; --", T0 + k, state, "+1+1") for k, state in enumerate(states)]
    ledger = Ledger(tmp_path, features=("action",))
    ledger.add([*records, outcome(records[0]["unit"], T0, -3, metrics={"reward_points": 2, "unit": 1})])
    first, second = csv.DictReader(io.StringIO(ledger.export().decode()))
    assert [first[name] for name in ("'=cmd", "action", "shop.size", "reward")] == ["'@SUM(1)", "'+1+1", "-2", "-3.0"]
    assert (second["state.action"], second["v"], first["metrics.unit"]) == ("2.5", "[1,2]", "1.0")
    table = parquet.read_table(io.BytesIO(ledger.export("parquet")))
    assert table["=cmd"].to_pylist() == ["@SUM(1)", "3"] and table["time"][0].as_py().timestamp() == T0


@pytest.mark.parametrize(
    ("later", "named"),
    [
        (lambda k: {"basket_value": k % 50, "plan": "a"}, "'basket' has vanished from the states, and 'basket_value'"),
        (lambda k: {"basket": k % 50 * 100, "plan": "a"}, "'basket' are now about 100 times"),
        (lambda k: {"basket": k % 50 / 1000, "plan": "a"}, "1/1000 of"),
        (lambda k: {"basket": k % 50 * 2, "plan": "b", "new": 1}, None),
        (lambda k: {"Basket": k % 50 if k % 3 else None, "plan": "a"}, None),
    ],
)
def test_a_field_that_vanishes_or_jumps_is_named(tmp_path, later, named):
    records = [decision(k, T0 + k, later(k) if k >= 1000 else {"basket": k % 50, "plan": "a"}) for k in range(1400)]
    with Ledger(tmp_path, features=("basket", "plan")).add(records).reading() as reader:
        trouble = field_trouble(reader, ("basket", "plan"), T0 + DAY, 1400)
    assert named in trouble if named else trouble is None
