"""A tree is taught on the states that it would lead to, as well as on the log's."""

import numpy as np

from spdstream import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.distil.dagger import imagined_rows
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.estimate.lower_bound import Objective
from spdstream.learners.features.online.sample_fit import fit_sample
from testbed.systems import worlds
from testbed.systems.raw_logs import distilled_anew, gap_left, learned


def test_stock_does_not_drift_out_of_the_log_while_each_field_stays_in_range():
    world = worlds.drifting_stock()
    learner = learned(world, world.log(10_000, 0))
    taught = gap_left(world, learner.policy())
    other = distilled_anew(learner, dagger=False)
    assert taught < 0.35 < gap_left(world, other.policy())


def test_the_sum_that_the_old_rule_bounds_is_watched_although_the_value_hardly_follows_its_parts():
    world = worlds.drifting_stock()
    learner = learned(world, world.log(10_000, 101))
    assert gap_left(world, learner.policy()) < 0.45
    assert learner._refitter.fit.model.edges.narrow.shape == (4, 1)


def conveyor(gamma, rows=3000):
    """An order moves down a line of two places. A unit's size and region never change, and a note is often missing."""
    rng = np.random.default_rng(0)
    first, second, order = rng.integers(4, size=(3, rows))
    fixed = {"size": rng.integers(5, size=rows) * 100.0, "note": rng.choice([1.5, np.nan], rows)}
    fixed["region"] = np.where(fixed["size"] > 200, "north", "south")
    columns = {
        "state": {"first": first, "second": second} | fixed,
        "action": order,
        "next_state": {"first": order, "second": first} | fixed,
        "reward": second + 0.1 * rng.normal(size=rows),
    }
    log = Dataset.of(to_raw_batch(columns, Limits()))
    return fit_sample(log, Objective(gamma, 1.0, np.zeros(4), np.zeros((0, 4))), DEFAULT, lambda share: None), log


def test_imagined_states_follow_the_dynamics_and_keep_what_never_changes():
    fit, log = conveyor(0.9)
    imagined = imagined_rows(fit, log, 512, lambda: None)
    assert np.isclose(sum(rows.weight.sum() for rows in imagined), log.weight.sum())
    for rows in imagined:
        states = rows.state.records()
        # Ordering the most is best, so after two steps the line is full. One logged state in 16 has that.
        assert np.mean([state["first"] == state["second"] == 3 for state in states]) > 0.85
        assert all((state["region"] == "north") == (state["size"] > 200) for state in states)
        assert {state["size"] for state in states} == {0, 100, 200, 300, 400}
        assert {state["note"] for state in states} == {1.5, None}


def test_nothing_is_imagined_where_decisions_stand_alone():
    assert imagined_rows(*conveyor(0.0), 512, lambda: None) == []
