"""The forecast from raw fields against the exact lift. This is a part of `make studies`."""

import sys

import numpy as np

from benchmarks.report import table
from spdstream import SPD, Limits
from spdstream.data.raw import to_raw_batch
from spdstream.forecast.from_fields import Forecaster
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.encode.dataset import Dataset
from testbed.systems import raw_logs, worlds

ROWS = 100_000


def binned(world, log, bins):
    """A table learned on quantile bins of the fields that matter, as a function from fields to probabilities."""
    real = range(len(world.fields))
    edges = [np.unique(np.quantile(log[0][:, c], np.arange(1, bins) / bins)) for c in real]

    def states(fields):
        return np.ravel_multi_index(
            [np.searchsorted(edges[c], fields[:, c], "right") for c in real], [bins] * len(real)
        )

    learner = SPD(world.gamma)
    learner.learn_many(
        {"state": states(log[0]), "action": log[1], "next_state": states(log[2]), "reward": log[3], "done": log[4]}
    )
    policy = learner.policy()
    rows = np.array(
        [[shares.get(a, 0) for a in range(world.m)] for shares in map(policy.probabilities, range(bins ** len(real)))]
    )
    return lambda fields: rows[states(fields)]


def forecasts(world, seed):
    """Of five policies, on one fresh log."""
    long_log = world.log(ROWS, seed)
    learner = raw_logs.learned(world, long_log)
    trees = [learner.policy(), raw_logs.with_settings(learner, max_rules=16).policy()]
    policies = [raw_logs.from_rules(world, tree) for tree in trees]
    policies += [binned(world, long_log, bins) for bins in (2, 3, 5)]
    return judged(world, policies, seed)


def judged(world, policies, seed):
    """For each policy: the true lifts over the log and over its usual action, the forecast, and the gap left."""
    order = np.random.default_rng(seed).permutation(ROWS)
    fresh = [column[order] for column in world.log(ROWS, 500 + seed)]
    log = Dataset.of(to_raw_batch(raw_logs.as_columns(world, fresh), Limits()), raw_logs.categories(world))
    estimates = Forecaster(log, Discounting(world.gamma)).forecasts([decide(fresh[0]) for decide in policies], ROWS)
    logged, usual = world.values(world.logging), world.values(world.hand_rule)
    for decide, estimate in zip(policies, estimates, strict=True):
        chances = world.policy_table(decide)
        truth, over_usual = (world.values(chances) - [logged, usual])[:, fresh[5]].mean(axis=1)
        print(f"{world.name}: truth {truth:+.4g}; {estimate}", file=sys.stderr)
        yield truth, over_usual, estimate, world.gap_left(chances)


def forecast(seeds=(0,), systems=None):
    counted([run for make in systems or worlds.published() for seed in seeds for run in forecasts(make(), seed)])


def counted(runs):
    given = [(truth, estimate) for truth, _, estimate, _ in runs if estimate.lift is not None]
    second = [(truth, estimate) for _, truth, estimate, _ in runs if estimate.usual_lift is not None]
    good = [estimate for _, _, estimate, gap in runs if gap <= 0.5]
    counts = {
        "Gives a number": (len(given), len(runs)),
        "Its interval covers the truth": (sum(e.lift_low <= truth <= e.lift_high for truth, e in given), len(given)),
        "Its lower end is below the truth": (sum(e.lift_low <= truth for truth, e in given), len(given)),
        "Its middle is above the truth": (sum(e.lift > truth for truth, e in given), len(given)),
        "Covers the lift over the usual action": (
            sum(e.usual_low <= t <= e.usual_high for t, e in second),
            len(second),
        ),
        "Claims a gain that is a loss": (sum(e.lift_low > 0 > truth for truth, e in given), len(given)),
        "Shows the gain of a policy that closes half the gap": (sum((e.lift_low or 0) > 0 for e in good), len(good)),
        "Calls over a tenth of such a policy unseen": (sum((e.unseen_share or 0) > 0.1 for e in good), len(good)),
    }
    table(["The forecast", "Runs"], [[name, f"{found} of {of}"] for name, (found, of) in counts.items()])


def churn_forecast():
    """A gain that comes from rare churn is the hardest to forecast. A seed's five policies share one fresh log."""
    forecast(systems=[worlds.retention])


def churn_bias():
    """One tree on fifteen fresh logs. Forecasts from one log err together, so only this can show a bias."""
    world = worlds.retention()
    policy = raw_logs.from_rules(world, raw_logs.learned(world, world.log(ROWS, 0)).policy())
    counted(runs := [run for seed in range(15) for run in judged(world, [policy], seed)])
    errors = np.array([estimate.lift - truth for truth, _, estimate, _ in runs if estimate.lift is not None])
    print(f"Mean error: {errors.mean():+.2f}, with a standard error of {errors.std(ddof=1) / len(errors) ** 0.5:.2f}")
