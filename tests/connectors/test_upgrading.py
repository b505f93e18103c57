"""Rows that waited in the two joins of format 3. A row's `x` is its time or step, and its reward is one more."""

from pathlib import Path

import pytest

from spdstream import Limits
from spdstream.runtime.storage import read_archive
from spdstream.service.pipeline import hand_over_waiting
from spdstream.service.protocols import Position, TopicPartition
from spdstream.service.upgrading import filed_outcomes
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages
from testbed.ledgers import Ledger, decision, outcome
from tests.connectors.decoding import values_of


def stored(name):
    return read_archive(Path(__file__).parents[1] / "formats/3/waiting.zip")[name]


def opened(tree, filed=(), **fields):
    stages = Stages(Fields(episode="who", features=("x",), outcome_wait=10, **fields), Limits(), ledger=True)
    stages.mapper.restore(tree), stages.joiner.restore(tree, filed)
    return stages


def upgraded(tree, ledger, read, **fields):
    """Each step's reward, of a checkpoint that had `read` so many records. A kill makes it open twice."""
    for _ in range(2):
        filed = filed_outcomes(ledger.folder, {TopicPartition("t", 0): Position("", read)})
        stages = opened(tree, filed, time="at", **fields)
        hand_over_waiting(stages, ledger.buffer), hand_over_waiting(stages, ledger.buffer)
        assert stages.mapper.files_rows and not stages.joiner.open
        ledger.buffer.flush(), ledger.flush()
    with ledger.reading() as reader:
        return [reward for (reward,) in reader.rows("SELECT reward FROM steps ORDER BY time")]


@pytest.mark.parametrize(
    ("name", "fields", "later", "links"),
    [
        ("in_order", {}, [("7", 5), ("a", 6)], [(0, 6), (1, 5)]),
        ("numbered", {"step": "at"}, [("a", 1), ("a", 3)], [(0, 1), (1, 2), (2, 3)]),
        ("by_time", {"time": "at", "id": "n"}, [("b", 31), ("c", 90), ("d", 90)], [(0, 25), (30, 31)]),
    ],
)
def test_rows_with_their_own_reward_go_on_in_the_stitcher(name, fields, later, links):
    stages = opened(stored(name), **fields)
    assert not list(stages.joiner.hand_over(stages.mapper.files_rows))
    rows = [{"who": who, "at": at, "x": at, "action": "go", "reward": at + 1, "n": at} for who, at in later]
    batch = stages.transitions(stages.decoder.decode(values_of(rows))).batch
    assert sorted(zip(batch.fields.column("x"), batch.next_fields.column("x"), strict=True)) == links
    assert (batch.reward == batch.fields.column("x") + 1).all()


@pytest.mark.parametrize("way", [None, Ledger.file, Ledger.add])
def test_rows_with_outcomes_go_to_the_ledger_with_each_cent_once(tmp_path, way):
    """The first outcome had been added to its row, and the second still waited. The oldest release had no ledger."""
    ledger, read = Ledger(tmp_path), [outcome("a", 1, 100, id="o1"), outcome("a", 26, 100, id="o2")]
    if way:
        way(ledger, [outcome("a", -5, 7000), *read, *read])
    assert upgraded(stored("with_outcomes"), ledger, ledger.offset) == [101, 126, 31, 32]


def test_an_outcome_that_was_filed_after_the_checkpoint_is_not_taken_off_its_row(tmp_path):
    ledger = Ledger(tmp_path).add([outcome("a", 1, 100), outcome("a", 26, 100), outcome("a", 2, 5000)])
    assert upgraded(stored("with_outcomes"), ledger, 2) == [5101, 126, 31, 32]


def test_only_an_outcome_that_names_a_waiting_row_is_taken_off_it(tmp_path):
    tree, records = stored("by_time"), [decision("a", 10, decision_id="own"), outcome("a", 11, 500, decision_id="own")]
    rows = tree["joiner"]["rows"] = tree["joiner"]["rows"].copy()
    rows["reward"][rows["time"] == 30] += 200
    ledger = Ledger(tmp_path).add([*records, outcome("b", 30.5, 200, decision_id=30)])
    assert upgraded(tree, ledger, 3, id="n") == [1, 500, 26, 231, 32]


def test_an_outcome_that_was_held_after_it_was_credited_leaves_no_hole_among_the_rows():
    tree = read_archive(Path(__file__).parents[1] / "formats/3/waiting.zip")["with_outcomes"]
    rows = tree["joiner"]["rows"] = tree["joiner"]["rows"].copy()
    rows["kind"][1] = 5
    stages = Stages(Fields(episode="who", features=("x",), time="at"), Limits(), ledger=True)
    stages.joiner.restore(tree)
    (events,) = stages.joiner.hand_over(everything=False)
    assert events.origin.tolist() == [0, 1, 2, 3]


def test_an_older_id_drops_a_retry_but_no_later_refund():
    stages = opened(stored("with_outcomes"), time="at")
    records = [outcome("a", 1, 100, id="o1"), outcome("a", 99, -5, id="o1")]
    (facts,) = stages.mapper.map(stages.decoder.decode(values_of(records))).facts
    assert facts.columns["reward"].to_pylist() == [-5]
