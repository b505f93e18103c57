import pickle
import random

import pytest

from spdstream import FeatureSPD, Policy


@pytest.mark.parametrize("prices", [(2.15, 2.5), ("2.15", "2.5"), ((2.15, "red"), (3, "blue"))])
def test_a_price_comes_back_as_it_was_learned(prices):
    rng, learner, state = random.Random(0), FeatureSPD(0), {"rival": 1.0}
    learner.learn_many(
        ({"rival": rng.random()}, price, None, rng.random() + (price == prices[0]), True)
        for price in rng.choices(prices, k=200)
    )
    learner = pickle.loads(pickle.dumps(learner))
    policy = Policy.from_json(learner.policy().to_json())
    assert policy.best(state) == policy.sample(state).action == learner.predict_one(state) == prices[0]
    assert set(policy.probabilities(state)) == set(learner.predict_proba_one(state)) == set(prices)
