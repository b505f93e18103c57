"""Customers whose fields are noisy readings of something that changes slowly."""

from dataclasses import dataclass

import numpy as np

from spdstream import evaluate
from spdstream.learners.snapshots import new_policy
from spdstream.policy.snapshot import RULES_FORMAT, Choice, Entry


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

    def log(self, customers, visits, seed):
        """Columns by visit and then by customer. They name no customer, but the scores tell the rows apart."""
        rng = np.random.default_rng(seed)
        gift = rng.random((visits, customers)) < 0.5
        goodwill = [rng.normal(self.effect / 2 / (1 - self.fading), 1, customers)]
        for given in gift:
            goodwill.append(self.fading * goodwill[-1] + self.effect * given + rng.normal(0, 0.3, customers))
        score = goodwill + rng.normal(0, self.noise, (visits + 1, customers))
        return {
            "state": {"score": score[:-1].ravel()},
            "action": np.where(gift, "gift", "none").ravel(),
            "next_state": {"score": score[1:].ravel()},
            "reward": (goodwill[:-1] - self.cost * gift + rng.normal(0, 0.3, gift.shape)).ravel(),
        }


def forecast_of_gifts(world, customers, seed):
    """Of a gift at every visit, from 20 visits of each customer."""
    rule = Entry(1, ("gift", "none"), (1.0, 0.0), 0.0, 1)
    about = {"gamma": world.gamma, "features": ["score"]}
    always = new_policy(RULES_FORMAT, 0, about, None, states=(rule,), fallback=Choice(rule.actions, rule.probabilities))
    return evaluate(always, world.log(customers, 20, seed))
