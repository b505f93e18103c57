from dataclasses import replace

import numpy as np
import pytest

from spdstream import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.sample import Sample

SIZE, ROWS, STORES = 30_000, 200_000, 40
PACES = {"numbered": None, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86_400.0, "weeks": 604_800.0}


def stores(pace, units=STORES):
    """Row k is step k // units of unit k % units. One action in 500 is rare."""
    state, (step, unit) = {"row": np.arange(ROWS)}, np.divmod(np.arange(ROWS), units)
    action = (np.random.default_rng(0).random(ROWS) < 0.002).astype(int)
    rows = {"state": state, "action": action, "next_state": state, "reward": np.zeros(ROWS)}
    order = {"time": 1.7e9 + pace * step, "elapsed": np.full(ROWS, pace)} if pace else {"step": step.astype(float)}
    return replace(Dataset.of(to_raw_batch(rows, Limits())), unit=unit - 99, **order)


def sampled(log, parts):
    sample = Sample(SIZE)
    for rows in parts:
        sample.add(log[rows], rows)
    return sample.log()


@pytest.mark.parametrize("pace", PACES.values(), ids=PACES)
def test_long_lived_units_are_sampled_in_runs_evenly_and_in_any_order(pace):
    log = stores(pace)
    kept = sampled(log, [np.arange(ROWS)])
    rows = kept.state.column("row")
    assert len(rows) == SIZE and np.isin(rows + STORES, rows).mean() > 0.65  # of single rows, 0.15
    assert len(np.unique(kept.unit)) == STORES
    assert np.bincount((5 * rows // ROWS).astype(int)) == pytest.approx([SIZE / 5] * 5, rel=0.25)
    assert kept.action.sum() == log.action.sum()
    assert np.average(kept.action, weights=kept.weight) == pytest.approx(log.action.mean(), rel=0.15)
    shuffled = sampled(log, np.array_split(np.random.default_rng(1).permutation(ROWS), 7))
    assert sorted(shuffled.state.column("row")) == rows.tolist()


@pytest.mark.parametrize("elapsed", [0.001, 0.0, np.nan])
def test_one_busy_unit_is_not_one_run(elapsed):
    log = replace(stores(0.001, units=1), elapsed=np.full(ROWS, elapsed))
    rows = sampled(log, [np.arange(ROWS)]).state.column("row")
    assert np.bincount((5 * rows // ROWS).astype(int)) == pytest.approx([SIZE / 5] * 5, rel=0.25)
