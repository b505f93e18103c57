"""A basis that is a sum of kernels."""

import numpy as np
import pytest

from spdstream import FeatureSPD
from spdstream.learners.features.encode.bases import Basis
from spdstream.learners.features.encode.metric import Metric
from spdstream.runtime.records import dumped, restored


@pytest.fixture
def parts():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(400, 3)).astype(np.float32)
    flat = Metric(np.diag([1.0, 0.5, 0.0]), np.ones(3))
    return points, Basis.of(points, Metric.even(3), 20, 3, 2.0, rng), Basis.of(points, flat, 12, 0, 1.0, rng)


def test_each_kernel_keeps_its_own_functions_and_its_own_group(parts):
    points, first, second = parts
    both = first.plus(second)
    functions = both(points)
    assert np.bincount(both.parts).tolist() == [20, 12, 3, 1]
    assert functions[:, both.parts != 1] == pytest.approx(first(points), abs=1e-3)
    assert functions[:, both.parts == 1] == pytest.approx(second(points)[:, :-1], abs=1e-3)
    assert np.array_equal(restored(Basis, dumped(both))(points), functions)


def test_gradients_are_the_finite_differences(parts):
    points, first, second = parts
    both, step = first.plus(second), 0.02
    weights = np.random.default_rng(1).normal(size=len(both.parts))
    ahead, behind = (
        [both.all_times(points + sign * step * axis, weights) for axis in np.eye(3, dtype="f")] for sign in (1, -1)
    )
    differences = np.transpose(np.subtract(ahead, behind)) / (2 * step)
    assert np.abs(both.gradients(points, weights) - differences).mean() < 0.01 * np.abs(differences).mean()


def test_a_value_with_a_kink_along_each_of_six_fields_is_followed():
    """Each state leads to itself, so its value is twice its reward. One kernel in all six directions is off by 0.3."""
    rng, learner = np.random.default_rng(0), FeatureSPD(0.5)
    fields = rng.uniform(-1, 1, (3000, 6))
    state, reward = dict(zip("abcdef", fields.T, strict=True)), np.abs(fields).sum(axis=1)
    learner.learn_many({"state": state, "action": rng.integers(2, size=3000), "next_state": state, "reward": reward})
    learner.policy()
    fit, log = learner._refitter.fit, learner._sample.log()
    rows = fit.rows(log)
    value = fit.predict(rows).value * fit.scale
    assert np.sqrt(np.mean((value - 2 * log.reward) ** 2)) < 0.1
