"""Rows that waited in the two joins of format 3. A row's `x` is its time or step, and its reward is one more."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from spdstream import Limits
from spdstream.runtime.storage import read_archive
from spdstream.service.pipeline import hand_over_waiting
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages
from testbed.ledgers import outcome
from tests.connectors.decoding import values_of


def opened(name, **fields):
    tree = read_archive(Path(__file__).parents[1] / "formats/3/waiting.zip")[name]
    stages = Stages(Fields(episode="who", features=("x",), outcome_wait=10, **fields), Limits(), ledger=True)
    stages.mapper.restore(tree), stages.joiner.restore(tree)
    return stages


def handed_over(stages, parts):
    facts = []
    buffer = SimpleNamespace(folder=SimpleNamespace(parts=parts), add=lambda found, *_: facts.extend(found))
    hand_over_waiting(stages, buffer), hand_over_waiting(stages, buffer)
    rewards = [reward for part in facts if "reward" in part.columns for reward in part.columns["reward"].to_pylist()]
    return sum(len(part.order) for part in facts if "state" in part.columns), sum(rewards)


@pytest.mark.parametrize(
    ("name", "fields", "later", "links"),
    [
        ("in_order", {}, [("7", 5), ("a", 6)], [(0, 6), (1, 5)]),
        ("numbered", {"step": "at"}, [("a", 1), ("a", 3)], [(0, 1), (1, 2), (2, 3)]),
        ("by_time", {"time": "at", "id": "n"}, [("b", 31), ("c", 90), ("d", 90)], [(0, 25), (30, 31)]),
    ],
)
def test_rows_with_their_own_reward_go_on_in_the_stitcher(name, fields, later, links):
    stages = opened(name, **fields)
    assert handed_over(stages, parts=[]) == (0, 0)
    rows = [{"who": who, "at": at, "x": at, "action": "go", "reward": at + 1, "n": at} for who, at in later]
    batch = stages.transitions(stages.decoder.decode(values_of(rows))).batch
    assert sorted(zip(batch.fields.column("x"), batch.next_fields.column("x"), strict=True)) == links
    assert (batch.reward == batch.fields.column("x") + 1).all()


@pytest.mark.parametrize(("parts", "money"), [([], 290), (["one that has the outcomes"], 0)])
def test_rows_with_outcomes_go_to_the_ledger_once(parts, money):
    stages = opened("with_outcomes", time="at")
    assert handed_over(stages, parts) == (4, money) and stages.mapper.files_rows and not stages.joiner.open


def test_an_outcome_that_was_held_after_it_was_credited_leaves_no_hole_among_the_rows():
    tree = read_archive(Path(__file__).parents[1] / "formats/3/waiting.zip")["with_outcomes"]
    rows = tree["joiner"]["rows"] = tree["joiner"]["rows"].copy()
    rows["kind"][1] = 5
    stages = Stages(Fields(episode="who", features=("x",), time="at"), Limits(), ledger=True)
    stages.joiner.restore(tree)
    (events,) = stages.joiner.hand_over(everything=False)
    assert events.origin.tolist() == [0, 1, 2, 3]


def test_an_older_id_drops_a_retry_but_no_later_refund():
    stages, records = opened("with_outcomes", time="at"), [outcome("a", 1, 100, id="o1"), outcome("a", 99, -5, id="o1")]
    (facts,) = stages.mapper.map(stages.decoder.decode(values_of(records))).facts
    assert facts.columns["reward"].to_pylist() == [-5]
