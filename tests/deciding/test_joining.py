import json
from collections import Counter
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdstream import Limits
from spdstream.cli.placing import OfflinePipeline
from spdstream.ledger.schema import as_records
from spdstream.runtime.storage import read_archive, write_archive
from spdstream.service.protocols import TopicPartition, Values
from spdstream_connectors.episodes import repeats, sorting
from spdstream_connectors.episodes.events import EVENT
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages
from testbed.decoding import Decoding
from tests.connectors.decoding import rows_in, values_of

MAIN, OTHER = TopicPartition("main", 0), TopicPartition("main", 1)
BY_TIME = {"episode": "who", "time": "at"}


def decision(unit, time, action="go", **more):
    return {
        "spdstream": "decision",
        "unit": unit,
        "time": time,
        "state": f"{unit}@{time}",
        "action": action,
        "decision_id": f"d{time}",
    } | more


def outcome(unit, time, reward, **more):
    return {"spdstream": "outcome", "unit": unit, "time": time, "reward": reward, "id": f"o{time}"} | more


def row(unit, time, reward=1, **more):
    return {"who": unit, "at": time, "state": f"{unit}@{time}", "action": "go", "reward": reward, "n": time} | more


def tick(time):
    return [{"who": "clock", "at": at, "state": "s"} for at in (time, time + 0.5)]


def steps_in(batch):
    return [(state, following, reward) for state, _, following, reward in rows_in(batch)]


class Join:
    def __init__(self, **fields):
        self.fields, self.rows, self.skipped = BY_TIME | {"outcome_wait": 10, "id": "n"} | fields, [], Counter()
        self.decoder = Decoding(**self.fields)

    def __call__(self, records, stream=MAIN, unread=()):
        decoded = self.decoder.decode(values_of(records), stream, unread)
        assert not decoded.problems
        self.rows += steps_in(decoded.batch)
        self.skipped += decoded.skipped
        return self

    def restart(self, path):
        write_archive(path, {"decoder": self.decoder.dump()})
        self.decoder = Join(**self.fields).decoder
        self.decoder.restore(read_archive(path)["decoder"])


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_shuffled_repeated_and_restarted_rows_give_the_same_transitions(tmp_path_factory, seed, ends_at_last_row):
    rng, records, expected = np.random.default_rng(seed), [], []
    for unit in "abc":
        times = np.sort(rng.choice(120, 9, replace=False)).tolist()
        for time, following in pairwise([*times, None]):
            reward, mark = int(rng.integers(99)), rng.choice(["", "done", "truncated"], p=[0.7, 0.15, 0.15])
            records.append(row(unit, time, reward, done=bool(mark == "done"), truncated=bool(mark == "truncated")))
            if mark == "done" or (not mark and (following or ends_at_last_row)):
                expected.append((f"{unit}@{time}", None if mark else following and f"{unit}@{following}", reward))
    records += [records[k] for k in rng.integers(len(records), size=9)]
    records.sort(key=lambda record: record["at"] + rng.uniform(0, 9.9))
    join = Join(episode_expiry=500, ends_at_last_row=ends_at_last_row)
    for part in np.array_split(np.array(records + tick(1000), object), rng.integers(1, 9)):
        join(part.tolist()).restart(tmp_path_factory.getbasetemp() / "join.zip")
    assert Counter(join.rows) == Counter(expected)
    assert join.skipped == Counter(repeated=9, unstitched=27 - len(expected))


def test_one_wild_date_flushes_nothing_and_what_is_too_late_is_counted():
    join = Join()([row("a", 0, 7), row("a", 5), row("b", 4e9), row("c", 6)])
    assert join.rows == [] and join(tick(30)).rows == [("a@0", "a@5", 7)]
    assert join([row("a", 2), *tick(50)]).skipped == {"late": 1}


def test_a_replay_waits_for_the_slower_partition():
    join = Join(action_costs={"go": 2})([row("a", 0), row("a", 100), *tick(500)], MAIN, [OTHER])
    assert join.rows == []
    assert join([row("a", 50), *tick(400)], OTHER).rows == [("a@0", "a@50", -1), ("a@50", "a@100", -1)]


def test_rows_that_wait_to_be_sorted_are_bounded():
    join = Join(max_open_episodes=2, outcome_wait=1000)([row("a", time) for time in range(20)])
    assert join.decoder.joiner.open == 9 and len(join.rows) == 11


def test_ids_make_rows_with_next_states_safe_to_retry():
    rows = [row(1, time, next_state=0) for time in (3, 1, 2, 2)]
    assert len(Join(episode=None, time=None)(rows)(rows).rows) == 3


def test_runs_on_disk_are_merged_by_time_and_ties_keep_their_order(monkeypatch):
    monkeypatch.setattr(sorting, "_BYTES_IN_MEMORY", 200_000)
    monkeypatch.setattr(sorting, "_AT_ONCE", 1000)
    rows, sorter = np.zeros(20_000, EVENT), sorting.Sorter(on_disk=True)
    rows["time"], rows["unit"] = np.random.default_rng(0).integers(3000, size=len(rows)), np.arange(len(rows))
    for place, part in enumerate(np.array_split(rows, 15)):
        sorter.add(part, np.tile(part["unit"][:, None] + 0.0, 1 + place // 8))
    parts = list(sorter.take(np.inf))
    expected = np.argsort(rows["time"], kind="stable").tolist()
    assert len(parts) > 5 and np.concatenate([part["unit"] for part, _ in parts]).tolist() == expected
    assert np.concatenate([cells[:, 0] for _, cells in parts]).tolist() == expected


@pytest.mark.parametrize("whole_log", [False, True])
def test_waiting_rows_go_to_the_ledger_with_the_first_outcome(whole_log):
    stages = Stages(Fields(**BY_TIME), Limits(), whole_log, ledger=True, quiet=True)
    runs = [[row("a", 0, 1), row("a", 10, 2)], [outcome("a", 5, 30)], [row("a", 20, 4, done=True)]]
    with closing(OfflinePipeline(stages)) as pipeline:
        pieces = [pipeline.take(stages.decoder.decode(values_of(run))) for run in runs]
        pieces += pipeline.finish(is_over=True)
    found = [step for piece in pieces for step in steps_in(piece.batch)]
    assert found == [("a@0", "a@10", 31), ("a@10", "a@20", 2), ("a@20", None, 4)] and not stages.joiner.open
    restarted = Stages(Fields(**BY_TIME), Limits())
    restarted.mapper.restore(stages.mapper.dump())
    assert restarted.mapper.files_rows


def test_rows_that_are_no_decisions_are_filed_as_sightings():
    stages = Stages(Fields(**BY_TIME, has_outcome_log=True), Limits(), ledger=True, quiet=True)
    last = {"who": "a", "state": "last"}
    records = [row("a", 1, 0, truncated=True), last | {"at": 2}, row("a", 3, None, learnable=False, done=True)]
    records += [row("a", 4, 0), last | {"at": 5, "done": True}]
    facts = stages.mapper.map(stages.decoder.decode(values_of(records))).facts
    kinds = sorted(pair for part in facts for pair in zip(part.origin, part.columns["kind"].to_pylist(), strict=True))
    assert [kind for _, kind in kinds] == ["sighting", "sighting", "sighting", "decision", "outcome"]


def test_a_row_that_is_not_learnable_is_only_the_next_state_of_another():
    rows = [row("a", time, None if time == 1 else 5, learnable=time != 1, done=time % 2 == 1) for time in range(4)]
    assert Join()(rows + tick(50)).rows == [("a@0", "a@1", 5), ("a@2", "a@3", 5), ("a@3", None, 5)]
    assert len(Join(episode=None, time=None, one_step=True)(rows).rows) == 3


def test_recorded_probabilities_are_checked():
    bad = [decision("a", 0, actions=["go", "stay"], probabilities=shares) for shares in ([0, 1], [0.5], [0.5, 0.9])]
    stages = Decoding()
    assert len(stages.mapper.check(stages.decoder.decode(Values.of([json.dumps(r).encode() for r in bad])))) == 3


def test_ids_are_remembered_for_one_window_at_least_and_two_at_most():
    seen, again, keys = repeats.Repeats(), repeats.Repeats(), np.random.default_rng(0).integers(1, 2**63, 1_200_000)
    assert seen.are_new(keys).all()
    again.restore(seen.dump())
    assert not again.are_new(keys[-repeats.WINDOW :]).any() and again.are_new(keys[:9]).all()


ODD = st.sampled_from(
    [None, 1, 2.5, "2", "é", "", [1], [0.5, 0.5], {"x": 1}, "learned", "2026-01-01T00:00:00Z", 10**30]
)


@settings(max_examples=60)
@given(st.booleans(), st.lists(st.tuples(st.integers(0, 199), st.integers(0, 20), ODD), max_size=3))
def test_own_records_are_read_alike_in_compiled_code_and_one_by_one(raw, changes):
    drawn = {"arm": "explorer", "actions": ["go", 2], "probabilities": [0.5, 0.5], "shares": [0.1, 0.1], "value": 1.5}
    records = []
    for k in range(100):
        state = {"x": k / 3, "y": "é"} if raw else k % 5
        records += [decision(f"u{k % 7}", k, state=state, **drawn), outcome(f"u{k % 7}", k, k / 2, done=k % 9 == 0)]
    for place, field, value in changes:
        records[place][list(records[place])[field % len(records[place])]] = value

    def read(scans):
        stages = Stages(Fields(features=("x", "y") * raw), Limits(), ledger=True, scans=scans)
        filed = stages.mapper.map(stages.decoder.decode(values_of(records)))
        tables = (
            as_records(len(part.order), part.columns).append_column("order", [part.order]) for part in filed.facts
        )
        rows = [row | {"state": json.loads(row["state"] or "0")} for table in tables for row in table.to_pylist()]
        return filed.problems.keys(), filed.skipped, sorted(rows, key=lambda row: row["order"])

    assert read(True) == read(False)
