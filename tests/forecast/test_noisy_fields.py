"""Forecasts from fields that are noisy readings of something slow, against a lift in closed form."""

import numpy as np
import pytest

from spdstream import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.forecast.from_fields import Forecaster
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.nuisance.lags import earlier_rows
from testbed.systems.noisy import Goodwill, forecast_of_gifts


def forecaster(columns, **known):
    log = Dataset.of(to_raw_batch(columns, Limits()))
    return Forecaster(Dataset(**vars(log) | known), Discounting(0.9))


@pytest.mark.parametrize("noise", [0, 0.2, 0.4])
def test_noise_in_a_field_does_not_hide_a_slow_effect(noise):
    world = Goodwill(noise)
    estimate = forecast_of_gifts(world, customers=500, seed=0)
    assert 0 < estimate.lift_low < world.lift < estimate.lift_high


def test_exact_fields_are_their_own_instruments():
    assert forecaster(Goodwill(noise=0).log(200, 20, 0))._lags is None
    assert forecaster(Goodwill(noise=0.5).log(200, 20, 0))._lags is not None


def test_rows_are_linked_by_their_states_and_not_across_a_missing_row():
    made = forecaster(Goodwill().log(100, 6, 0))
    kept = np.delete(np.arange(600), 250)
    before = earlier_rows(made.log[kept], made._rows[kept])
    linked = before >= 0
    assert (kept[before[linked]] == kept[linked] - 100).all() and 350 not in kept[linked]
    assert linked[100:].mean() > 0.98  # the most extreme scores look alike once they are embedded


def test_states_that_repeat_are_linked_by_unit_and_time_or_else_not_at_all():
    columns = Goodwill().log(100, 6, 0)
    columns |= {side: {"score": columns[side]["score"].round()} for side in ("state", "next_state")}
    time, unit = np.divmod(np.arange(600), 100)
    bare, known = forecaster(columns), forecaster(columns, time=time * 1.0, unit=unit + 1)
    assert (earlier_rows(bare.log, bare._rows) == -1).all()
    assert earlier_rows(known.log, known._rows).tolist() == [-1] * 100 + list(range(500))
