import json
import time
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from spdstream.data.batch import join_batches
from spdstream.data.keys import keys_of_texts
from spdstream.runtime.storage import read_archive, write_archive
from spdstream.service.protocols import Values
from tests.connectors.test_decoding import decode, decoder


def row(episode, step, **more):
    return {"id": episode, "t": step, "state": 10 * episode + step, "action": "a", "reward": step} | more


def links(rows):
    return [(state, next_state) for state, _, next_state, _ in rows]


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(0, 6)), unique=True), st.integers(0, 20))
def test_numbered_rows_join_in_any_order_and_never_across_a_gap(present, cut):
    first, second = decoder(episode="id", step="t"), decoder(episode="id", step="t")
    records = [row(episode, step, done=step == 6) for episode, step in present]
    rows = decode(records[:cut], first)[0]
    second.restore(first.dump())
    rows += decode(records[cut:], second)[0]
    expected = [
        (10 * e + t, "a", None if t == 6 else 10 * e + t + 1, t) for e, t in present if t == 6 or (e, t + 1) in present
    ]
    assert Counter(rows) == Counter(expected) and second.joiner.open == len(present) - len(expected)


@given(st.permutations(range(6)), st.integers(0, 6))
def test_transitions_carry_their_unit_step_and_time_elapsed_across_a_restart(order, cut):
    records = [row(k % 2 + 1, k // 2, at=1.7e9 + 10 * (k // 2) ** 2) for k in order]
    first, second = (decoder(episode="id", step="t", time="at") for _ in range(2))
    batches = [first.decode(Values.of([json.dumps(record).encode() for record in records[:cut]])).batch]
    second.restore(first.dump())
    batches.append(second.decode(Values.of([json.dumps(record).encode() for record in records[cut:]])).batch)
    batch, (one, two) = join_batches(batches), keys_of_texts(["1", "2"]).tolist()
    found = zip(batch.state.tolist(), batch.unit.tolist(), batch.step.tolist(), batch.elapsed.tolist(), strict=True)
    assert sorted(found) == [(10, one, 0, 10), (11, one, 1, 30), (20, two, 0, 10), (21, two, 1, 30)]


def test_unnumbered_episodes_interleave_and_one_that_stops_is_not_terminal():
    records = [row(1, 0), row(2, 0), row(1, 1, truncated=True), row(2, 1, done=True), row(1, 5), row(2, 7)]
    rows, _, skipped = decode(records, episode="id")
    assert links(rows) == [(10, 11), (20, 21), (21, None)] and skipped == {"unstitched": 1}


def test_a_refused_row_is_a_gap():
    rows, problems, _ = decode([row(1, 0), row(1, 1, reward="?"), row(1, 2), row(1, 3)], episode="id")
    assert links(rows) == [(12, 13)] and list(problems) == [1]


def test_a_last_observation_or_a_declared_terminal_state_closes_the_episode():
    records = [row(1, 0), {"id": 1, "state": 99}, row(2, 0), {"id": 2, "state": 98, "done": True}, row(3, 0), row(3, 1)]
    rows, problems, _ = decode(records, episode="id", terminal=("31",))
    assert (links(rows), problems) == ([(10, 99), (20, None), (30, None)], {})


def test_open_episodes_are_bounded_and_expire(tmp_path):
    using = decoder(episode="id", max_open_episodes=3, episode_expiry=0.5)
    assert decode([row(episode, 0) for episode in range(5)], using)[2] == {"unstitched": 2}
    write_archive(tmp_path / "open", using.dump())
    time.sleep(0.6)
    assert decode([row(4, 1)], using) == ([], {}, {"unstitched": 3})
    using.restore(read_archive(tmp_path / "open"))  # time spent stopped does not count
    assert links(decode([row(4, 1)], using)[0]) == [(40, 41)]
