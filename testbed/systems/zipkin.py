"""Zipkin's test case for lost sales (Operations Research, 2008), whose least mean cost is published."""

from functools import cached_property

import numpy as np

from testbed.systems.continuous import Played


class Zipkin(Played):
    """Poisson demand of 5, a lead time of 4, a holding cost of 1 and a penalty of 4. The rule orders up to 25."""

    name, m, gamma, ordered = "Zipkin's lost sales", 11, 0.95, True
    columns = ("on_hand", "due_1", "due_2", "due_3")
    least_cost, stores = 4.73, 40
    episodes, length, warm_up = 2000, 130, 30

    def begin(self, size, rng):
        return np.full((size, 4), 5.0)

    def step(self, fields, action, rng):
        left = fields[:, 0] - rng.poisson(5, len(fields))
        following = np.column_stack([left.clip(0) + fields[:, 1], fields[:, 2:], action])
        return following, -np.where(left > 0, left, -4 * left), np.zeros(len(fields), bool)

    def rule(self, fields):
        return np.clip(25 - fields.sum(axis=1), 0, 10).astype(int)

    def log(self, size, seed):
        """Day by day, for as many days as it takes the stores."""
        days = self.play(self.logging, self.stores, np.random.default_rng(seed), -(-size // self.stores))
        return tuple(np.concatenate(column)[:size] for column in zip(*(rows for rows, _ in days), strict=True))

    def value(self, decide):
        """The mean reward a period, which is the cost with its sign turned."""
        days = self.play(decide, self.episodes, np.random.default_rng(99))
        return np.mean([rows[3].mean() for rows, _ in days][self.warm_up :])

    @cached_property
    def ends(self):
        return -self.least_cost, self.value(self.logging)
