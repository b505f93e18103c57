"""A live learner's policy says what it plans to invest."""

import numpy as np
import pytest

from spdstream import SPD, FeatureSPD


def machines(price, rows=3000):
    """A worn machine earns 10 a step and a new one 16. A repair takes a step, and the log seldom makes one."""
    rng = np.random.default_rng(0)
    worn, repairs = rng.random(rows) < 0.8, rng.random(rows) < 0.1
    wears = ~repairs & (worn | (rng.random(rows) < 0.02))
    reward = np.where(worn, 10, 16) - price * repairs + rng.normal(0, 0.5, rows)
    state, following = (np.where(flags, "worn", "new") for flags in (worn, wears))
    return {"state": state, "action": np.where(repairs, "repair", "run"), "next_state": following, "reward": reward}


@pytest.mark.parametrize("kind", [SPD, FeatureSPD])
@pytest.mark.parametrize(("price", "outlay"), [(20, 20 * (0.8 - 0.1)), (-3, 0)])
def test_the_outlay_is_what_the_repairs_cost_beyond_the_logs(kind, price, outlay):
    log, learner = machines(price), kind(gamma=0.95)
    if kind is FeatureSPD:
        log |= {name: {"wear": log[name]} for name in ("state", "next_state")}
    else:
        learner.never_wait()
    learner.learn_many(log)
    learner.policy()
    learner.restore(learner.dump())  # so that the rules are made anew, as a service makes them
    assert learner.policy(time_limit=600).snapshot.learner.get("outlay", 0) == pytest.approx(outlay, abs=1.5)
