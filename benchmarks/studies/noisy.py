"""Fields that are noisy readings of something slow. This is a part of `make studies`."""

from unittest.mock import patch

import numpy as np

from benchmarks.report import table
from spdstream import FeatureSPD
from spdstream.data.frame import Frame
from spdstream.learners.features.encode.leaves import rule_shares
from testbed.systems.noisy import Goodwill, forecast_of_gifts

SEEDS = range(100, 110)


def forecasts(world, share):
    """The mean forecast, and how often it covers the truth. Each has 20,000 rows, which are a `share` of a log."""
    runs = [forecast_of_gifts(world, int(1000 / share), seed, share) for seed in SEEDS]
    middle, low, high = np.array([(e.lift, e.lift_low, e.lift_high) for e in runs if e.lift is not None]).T
    covered = np.sum((low <= world.lift) & (world.lift <= high))
    return [f"{middle.mean():.2f} ± {np.mean(high - low) / 2:.2f}", f"{covered} of {len(middle)}"]


def policies(world, running_means):
    """The share of visits that get a gift, as all should, and how many policies come with a warning."""
    gifts, warned = [], []
    for seed in SEEDS[:5]:
        learner, log = FeatureSPD(world.gamma), world.log(1000, 20, seed, running_means)
        learner.learn_many(log)
        policy, states = learner.policy(), Frame(tuple(log["state"]), np.column_stack([*log["state"].values()]), {})
        gifts.append(rule_shares(policy, states, ("gift", "none"))[:, 0].mean())
        warned.append(any("noisy reading" in note for note in policy.snapshot.notes))
    return [f"{np.mean(gifts):.0%}", f"{sum(warned)} of {len(warned)}"]


def noisy_fields():
    """A gift pays through a goodwill that the log holds only with noise."""
    rows = []
    for noise, share in ((0, 1), (0.2, 1), (0.5, 1), (0.9, 1), (0.5, 0.25), (0.5, 0.04)):
        with patch("spdstream.forecast.from_fields.find_lags", return_value=None):
            plain = forecasts(Goodwill(noise), share)
        rows.append([noise, f"{share:.0%}", *forecasts(Goodwill(noise), share), *plain])
    print(f"The true lift is {Goodwill().lift:.2f}.")
    table(["Noise", "Rows kept", "Forecast", "Covers", "Without earlier readings", "Covers"], rows)
    rows = [[w.noise, *policies(w, False), *policies(w, True)] for w in map(Goodwill, (0, 0.2, 0.5, 0.9))]
    table(["Noise", "Gifts", "Warned", "Gifts with running means", "Warned"], rows)
