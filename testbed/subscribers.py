"""Simulated subscribers, in an experiment."""

import numpy as np

from spdstream.data.columns import Coded, unlabelled
from spdstream.data.keys import keys_of_integers, keys_of_texts
from spdstream.deciding.arms import ARMS, arm_at, point_of
from spdstream.deciding.records import Exposures, Outcomes
from spdstream.experiment.analysis import Experiment
from spdstream.experiment.rollout import Plan, Steering
from spdstream.policy.snapshot import Rollout


def entries(units, time, rollout, values=None):
    texts, size = list(map(str, units)), len(units)
    arms = np.array([ARMS.index(arm_at(point_of(rollout.salt, text), rollout)) for text in texts])
    shares = Coded([(rollout.learned, rollout.explorers)], np.zeros(size, int))
    values = np.full(size, np.nan) if values is None else values
    return Exposures(
        np.array(texts, object),
        keys_of_texts(texts),
        np.full(size, float(time)),
        arms,
        shares,
        values,
        unlabelled(size),
    )


def earnings(units, time, rewards):
    return Outcomes(keys_of_integers(units), np.full(len(units), float(time)), rewards)


def subscribers(seed, lift, looks=100, plan=None, changes=None, arrivals=30):
    """Yields the experiment's result and the true lift at each look.

    Customers arrive, pay lognormal bills and leave. The learned arm multiplies bills by 1 + `lift`. Later customers
    pay more, so that pooling across a change of shares would mislead.
    """
    rng, steering = np.random.default_rng(seed), Steering(plan or Plan(Rollout(0.2, 0.1, str(seed))))
    experiment, size = Experiment(steering.rollout), 600 + looks * arrivals
    entered = np.maximum(np.arange(size) - 600, 0) // arrivals
    leaves, means = entered + rng.geometric(0.15, size), rng.lognormal(entered / looks, 1)
    points = np.array([point_of(steering.rollout.salt, str(unit)) for unit in range(size)])
    for look in range(looks):
        if changes and look in changes:
            steering.set(changes[look])
        experiment.follow(rollout := steering.rollout)
        new, present = np.flatnonzero(entered == look), np.flatnonzero((entered <= look) & (leaves > look))
        treated = points < rollout.learned
        bills = means[present] * rng.lognormal(-0.5, 1, len(present)) * (1 + lift * treated[present])
        experiment.observe([entries(new, look, rollout)], earnings(present, look + 0.5, bills))
        result = experiment.look()
        steering.steer(result)
        units = experiment._units[: len(experiment._numbers)]
        compared = units["entered"][units["stayed"] & (units["arm"] < 2)]
        expected = np.exp(compared / looks + 0.5) * (1 - 0.85 ** (look + 1 - compared)) / 0.15
        yield result, lift * expected.mean(), steering.rollout, lift * float(means[present] @ treated[present])


def always_covered(seed, lift, **options):
    return all(
        r["lift"] is None or r["lift_low"] <= truth <= r["lift_high"]
        for r, truth, *_ in subscribers(seed, lift, **options)
    )


def until_halted(seed, lift=-0.6):
    """The look at which --max-loss 1 stops a harmful policy, or None, and what it had cost for each learned unit."""
    cost = 0.0
    for look, (result, _, rollout, loss) in enumerate(
        subscribers(seed, lift, plan=Plan(Rollout(0.2, 0.1, str(seed)), 1.0))
    ):
        cost += loss
        if rollout.halted:
            return look, -cost / result["units"]["learned"], result["units"]["learned"]
    return None
