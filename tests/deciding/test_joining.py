import json
from collections import Counter

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from spdstream import Limits
from spdstream.data.columns import Coded
from spdstream.ledger.schema import as_records
from spdstream.runtime.storage import read_archive, write_archive
from spdstream.service.protocols import Stream, Values
from spdstream_connectors.episodes import repeats
from spdstream_connectors.episodes.events import DECISION, EVENT, OUTCOME, SIGHTING, Events
from spdstream_connectors.episodes.joining import TimeJoin
from spdstream_connectors.mapping.mapper import Mapper
from testbed.decoding import Decoding
from tests.connectors.decoding import values_of
from tests.deciding.plain_joiner import PlainJoiner

MAIN, BILLS = Stream("main", 0), Stream("bills", 0)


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


def tick(time):
    return [outcome("clock", time, 0), outcome("clock", time + 0.5, 0)]


class Join:
    def __init__(self, **fields):
        self.fields, self.rows, self.skipped = {"outcome_wait": 10} | fields, [], {}
        self.decoder = Decoding(outcome_topic="bills", **self.fields)

    def __call__(self, records, stream=MAIN, unread=()):
        decoded = self.decoder.decode(Values.of([json.dumps(record).encode() for record in records]), stream, unread)
        assert not decoded.problems
        for batch in filter(None, [decoded.batch]):
            ends = [None if done else state for state, done in zip(batch.next_state.tolist(), batch.done, strict=True)]
            self.rows += zip(batch.state.tolist(), ends, batch.reward.tolist(), strict=True)
        self.skipped = {name: self.skipped.get(name, 0) + decoded.skipped[name] for name in ("late", "repeated")}
        return self

    def restart(self, path):
        write_archive(path, {"decoder": self.decoder.dump()})
        self.decoder = Join(**self.fields).decoder
        self.decoder.restore(read_archive(path)["decoder"])


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_shuffled_repeated_and_restarted_records_give_the_same_transitions(tmp_path_factory, seed):
    rng, records, expected = np.random.default_rng(seed), [], []
    for unit in "abc":
        times = (np.sort(rng.choice(30, 5, replace=False)) * 4).tolist()
        for time, following in zip(times, [*times[1:], None], strict=True):
            rewards = rng.integers(1, 99, rng.integers(3)).tolist()
            named = {"decision_id": f"d{time}"} if rng.random() < 0.3 else {}
            records += [decision(unit, time), *(outcome(unit, time + k, r, **named) for k, r in enumerate(rewards))]
            records += [] if following else [outcome(unit, time + 3, 0, done=True)]
            expected.append((f"{unit}@{time}", following and f"{unit}@{following}", sum(rewards)))
    records += [records[k] for k in rng.integers(len(records), size=9)]
    records.sort(key=lambda record: record["time"] + rng.uniform(0, 9.9))
    join = Join()
    for part in np.array_split(np.array(records + tick(200), object), rng.integers(1, 9)):
        join(part.tolist()).restart(tmp_path_factory.getbasetemp() / "join.zip")
    assert sorted(join.rows) == sorted(expected) and join.skipped == {"late": 0, "repeated": 9}


def test_one_wild_date_flushes_nothing_and_what_is_too_late_is_counted():
    join = Join()([decision("a", 0), decision("a", 5), decision("b", 4e9), decision("c", 6), outcome("a", 1, 7)])
    assert join.rows == [] and join(tick(30)).rows == [("a@0", "a@5", 7)]
    assert join([outcome("a", 2, 1), outcome("a", 31, 1, decision_id="d0"), *tick(50)]).skipped["late"] == 2


def test_a_replay_waits_for_the_slower_topic_whose_fields_have_their_own_names():
    names = {"episode": "who", "time": "paid.at", "reward": "net * 2", "id": "invoice"}
    join = Join(outcome_names=names, outcomes_follow=True, action_costs={"coupon": 2})
    join([decision("a", 0, "coupon"), decision("a", 100), *tick(500)], MAIN, [BILLS])
    bills = [{"who": "a", "paid": {"at": at}, "net": 5, "invoice": at} for at in (50, 50, 400, 401)]
    assert join.rows == [] and join(bills, BILLS).rows == [("a@0", "a@100", 8)]


def test_ordinary_rows_are_ordered_by_time_and_ids_make_them_safe_to_retry():
    rows = [{"who": 1, "at": at, "state": at, "action": "go", "reward": 1, "n": at} for at in (3, 1, 2, 2, 50, 51)]
    assert Join(episode="who", time="at", id="n")(rows).rows == [(1, 2, 1), (2, 3, 1)]
    explicit = [row | {"next_state": 0} for row in rows]
    assert len(Join(id="n")(explicit)(explicit).rows) == 5


def test_with_one_step_a_decision_ends_after_the_wait():
    assert Join(one_step=True)([decision("a", 0), outcome("a", 8, 3), *tick(11)]).rows == [("a@0", None, 3)]


def test_recorded_probabilities_are_checked():
    bad = [decision("a", 0, actions=["go", "stay"], probabilities=shares) for shares in ([0, 1], [0.5], [0.5, 0.9])]
    stages = Decoding()
    assert len(stages.mapper.check(stages.decoder.decode(Values.of([json.dumps(r).encode() for r in bad])))) == 3


@given(st.integers(0, 10**6), st.sampled_from([2, 1000]), st.sampled_from([None, 9]), *[st.booleans()] * 3)
def test_the_compiled_join_agrees_with_the_plain_one_through_restarts(seed, most, expiry, ends, one_step, lingers):
    rng, size, rules = np.random.default_rng(seed), 300, (most, expiry, ends, one_step, lingers)
    kind, places = rng.choice([DECISION, SIGHTING, OUTCOME], size, p=[0.45, 0.05, 0.5]), np.arange(size)
    unit, decided = rng.integers(1, 8, size), np.flatnonzero(kind != OUTCOME)
    near = decided[(np.searchsorted(decided, places) + rng.integers(-6, 4, size)).clip(0, len(decided) - 1)]
    names = (kind == OUTCOME) & (rng.random(size) < 0.5)
    columns = {
        "kind": kind,
        "unit": np.where(names, unit[near], unit),
        "time": places // 3 + rng.integers(8, size=size),
    }
    columns |= {
        "named": np.where(kind == OUTCOME, names * (near + 1), places + 1),
        "reward": rng.integers(99, size=size),
    }
    columns |= {"done": rng.random(size) < 0.1, "cut": rng.random(size) < 0.1}
    columns["time"] = columns["time"] + columns["unit"] / 16  # units that tie may be taken in any order
    events, until = Events.of(places, places, 0 * places, (Coded(range(size), places),), **columns), places / 3 - 1
    plain, joiner, finished, dropped = PlainJoiner(*rules), TimeJoin(*rules), [], Counter()
    for place, row in enumerate(events.rows.tolist()):
        plain.add(dict(zip(EVENT.names, row, strict=True)) | {"state": place}), plain.settle(until[place])
    for part in np.array_split(places, rng.integers(1, 20)):
        joiner.add(*joiner.pool.put(events[part]), until[part])
        batch, lost = joiner.take()
        dropped += lost
        if batch:
            ends = np.where(batch.done, None, batch.next_state.tolist())
            finished += zip(batch.state.tolist(), ends, batch.reward.tolist(), strict=True)
        if rng.random() < 0.5:
            stored, joiner = joiner.dump(), TimeJoin(*rules)
            joiner.restore(stored)
    assert (finished, dropped) == (plain.finished, plain.dropped) and len(finished) > 5
    assert joiner.waiting.state.tolist() == [event["state"] for event in plain.open.values()]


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
        stages, values = Decoding(scans=scans, features=("x", "y") * raw, outcome_wait=1), values_of(records)
        decoded = stages.decode(values)
        batch, filed = (
            decoded.batch,
            Mapper(stages.mapper.fields, Limits(), ledger=True).map(stages.decoder.decode(values)),
        )
        tables = (
            as_records(len(part.order), part.columns).append_column("order", [part.order]) for part in filed.facts
        )
        rows = [row | {"state": json.loads(row["state"] or "0")} for table in tables for row in table.to_pylist()]
        entered = sorted(rows, key=lambda row: row["order"])
        states = batch.fields.records() if raw else batch.state.tolist()
        return decoded.problems.keys(), decoded.skipped, entered, states, batch.reward.tolist(), batch.offer.tolist()

    assert read(True) == read(False)
