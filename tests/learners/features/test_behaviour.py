import numpy as np
import pytest

from spdstream import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.nuisance.propensity import PropensityModel
from tests.learners.features.shop import offers


@pytest.mark.parametrize("threshold", [7.3, 21.0, 44.4])
def test_the_threshold_of_a_hand_rule_is_found_exactly(threshold):
    def chance(state):
        return np.where(state["idle"] >= threshold, 0.95, 0.05)

    rows = offers(30_000, coupons=chance)
    log = Dataset.of(to_raw_batch(rows, Limits()), [])
    found = PropensityModel.of(log, DEFAULT)(log.state)[:, list(log.actions).index("coupon")]
    assert np.mean(abs(found - chance(rows["state"])) > 0.3) < 0.0007
