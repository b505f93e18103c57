"""A basis that is a sum of kernels."""

import numpy as np
import pytest

from spdstream.learners.features.bases import Basis, Metric
from spdstream.runtime.records import dumped, restored


@pytest.fixture
def parts():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(400, 3)).astype(np.float32)
    flat = Metric(np.diag([1.0, 0.5, 0.0]), np.ones(3))
    return points, Basis.of(points, Metric.even(3), 20, 3, 2.0, rng), Basis.of(points, flat, 12, 0, 1.0, rng)


def test_each_kernel_keeps_its_own_functions_and_its_own_group(parts):
    points, first, second = parts
    both = first.with_bumps_of(second)
    functions = both(points)
    assert np.bincount(both.parts).tolist() == [20, 12, 3, 1]
    assert functions[:, both.parts != 1] == pytest.approx(first(points), abs=1e-3)
    assert functions[:, both.parts == 1] == pytest.approx(second(points)[:, :-1], abs=1e-3)
    assert np.array_equal(restored(Basis, dumped(both))(points), functions)


def test_gradients_are_the_finite_differences(parts):
    points, first, second = parts
    both, step = first.with_bumps_of(second), 0.02
    weights = np.random.default_rng(1).normal(size=len(both.parts))
    ahead, behind = (
        [both.all_times(points + sign * step * axis, weights) for axis in np.eye(3, dtype="f")] for sign in (1, -1)
    )
    differences = np.transpose(np.subtract(ahead, behind)) / (2 * step)
    assert np.abs(both.gradients(points, weights) - differences).mean() < 0.01 * np.abs(differences).mean()
