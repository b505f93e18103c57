"""The ledger's steps, read as transitions."""

import json

import pyarrow as pa
import pytest

from spdstream import Limits
from spdstream_connectors.mapping import recalling
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages
from testbed.ledgers import decision
from tests.connectors.decoding import values_of

WIDE = {f"f{k}": k for k in range(1500)} | {"notes": "é" * 8000, "tags": [{"a": None}]}


def decoded(states, draws=None, **fields):
    """One unit's steps, of which the last is an ending."""
    size, texts = len(states), [json.dumps(state) for state in states]
    columns = {"state": texts, "next_state": [*texts[1:], None], "draw": draws or ['{"action":"a"}'] * size}
    columns |= {"done": [False] * (size - 1) + [True], "unit_key": [1] * size}
    columns |= {name: list(map(float, range(size))) for name in ("time", "discounted", "known", "gap")}
    return Stages(Fields(**fields), Limits()).mapper.decode_steps(pa.record_batch(columns))


def test_steps_with_an_unreadable_state_next_state_or_draw_are_counted():
    states = [{"x": 1}, {"x": 2}, {"y": 3}, {"x": 4}, {"x": 5}, {"x": "gone"}]
    draws = ['{"action":"a"}'] * 3 + ["{}"] + ['{"action":"a"}'] * 2
    batch, unreadable = decoded(states, draws, state=("x",), terminal=("gone",))
    assert (batch.state.tolist(), batch.done.tolist(), unreadable) == ([1, 5], [False, True], 3)


@pytest.mark.parametrize("bytes_at_once", [1, 1 << 20])
def test_just_the_used_fields_are_read_however_a_state_spells_them(monkeypatch, bytes_at_once):
    monkeypatch.setattr(recalling, "_BYTES_AT_ONCE", bytes_at_once)
    states = [{"x": 1, "shop.size": "big"}, {"X": 2, "shop": {"size": 3}}, {"x": True, "shop.size": None}, {"x": 4}]
    batch, unreadable = decoded([WIDE | state for state in states], features=("x", "shop.size"))
    expected = [{"x": x, "shop.size": size} for x, size in ((1, "big"), (2, 3), (1, None), (4, None))]
    assert (batch.fields.records(), batch.next_fields.records()[:3], unreadable) == (expected, expected[1:], 0)


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize("fields", [{"features": ("f7", "shop")}, {"features": ("f7", "f8")}, {"state": ("f7",)}])
def test_a_state_of_over_a_thousand_fields_is_accepted(fields, copies):
    stages, state = Stages(Fields(**fields), Limits()), WIDE | {"shop": {"size": 3}}
    assert not stages.mapper.check(stages.decoder.decode(values_of([decision("u", 0, state)] * copies)))
