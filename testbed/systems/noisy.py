"""Customers whose fields are noisy readings of something that changes slowly."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from spdstream import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.forecast.from_fields import Forecaster
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.encode.dataset import Dataset


@dataclass(frozen=True)
class Goodwill:
    """A gift costs money now and raises goodwill, which pays at every visit and fades slowly.

    The log holds only a score, which is the goodwill with `noise`. Half of its visits got a gift.
    """

    noise: float = 0.5
    gamma: float = 0.9
    fading: float = 0.95
    effect: float = 0.1
    cost: float = 0.35

    @property
    def lift(self):
        """Of a gift at every visit, over the log."""
        gain = self.gamma * self.effect / (1 - self.gamma * self.fading) - self.cost
        return gain / 2 / (1 - self.gamma)

    def log(self, customers, visits, seed, running_means=False):
        """Columns by visit and then by customer. The `running_means` are of the score and of the earlier gifts."""
        rng = np.random.default_rng(seed)
        gift = rng.random((visits, customers)) < 0.5
        goodwill = [rng.normal(self.effect / 2 / (1 - self.fading), 1, customers)]
        for given in gift:
            goodwill.append(self.fading * goodwill[-1] + self.effect * given + rng.normal(0, 0.3, customers))
        score = goodwill + rng.normal(0, self.noise, (visits + 1, customers))
        fields = {"score": score}
        if running_means:
            gifts = np.vstack([np.zeros(customers), gift])
            fields |= {"mean_score": _running_mean(score), "mean_gifts": _running_mean(gifts)}
        return {
            "state": {name: field[:-1].ravel() for name, field in fields.items()},
            "action": np.where(gift, "gift", "none").ravel(),
            "next_state": {name: field[1:].ravel() for name, field in fields.items()},
            "reward": (goodwill[:-1] - self.cost * gift + rng.normal(0, 0.3, gift.shape)).ravel(),
        }


def _running_mean(series):
    return np.array(list(accumulate(series, lambda mean, latest: 0.8 * mean + 0.2 * latest)))


def forecast_of_gifts(world, customers, seed, share=1.0):
    """Of a gift at every visit, from a random `share` of 20 visits of each customer."""
    log = Dataset.of(to_raw_batch(world.log(customers, 20, seed), Limits()))
    log = log[np.random.default_rng(seed).permutation(len(log))[: int(share * len(log))]]
    always = np.tile([action == "gift" for action in log.actions], (len(log), 1)).astype(float)
    return Forecaster(log, Discounting(world.gamma)).forecasts([always], len(log))[0]
