"""The simulated systems as a business: some units, each decided for once a week."""

import numpy as np

from testbed.systems import raw_logs
from testbed.systems.hidden import Hidden


def population(world, size, seed):
    return (_HiddenUnits if isinstance(world, Hidden) else _Units)(world, size, np.random.default_rng(seed))


class _Units:
    """`units` are the present ones' ids, and a newcomer takes the place of one that ends. Actions are numbers."""

    def __init__(self, world, size, rng):
        self._world, self._rng, self.units = world, rng, np.arange(size)
        self._state, self.actions = rng.choice(world.n, size, p=world.start), list(raw_logs.action_labels(world))
        self.names, self.categories, self.takings = world.columns, raw_logs.categories(world), 0.0
        values = world.values(world.hand_rule)
        self._advantage = (world.R + world.gamma * (world.P @ values)).reshape(world.n, -1) - values[:, None]
        self._gain = 0.0

    def gain(self, takings_by_rule):
        """Over the hand rule, exactly. Takings would not do, as they let a newcomer make up for a unit that is lost."""
        return self._gain

    def states(self):
        rows = self._world.observe(self._state, self._rng).tolist()
        return [dict(zip(self.names, row, strict=True)) for row in rows]

    def rule(self):
        return self._world.hand_rule[self._state].argmax(axis=1)

    def best(self):
        return self._world.q[self._state].argmax(axis=1)

    def step(self, action):
        following, reward, done = self._world.step(self._state, action, self._rng)
        self._gain += self._advantage[self._state, action].sum()
        self.takings += reward.sum()
        self._state = np.where(done, self._rng.choice(self._world.n, len(done), p=self._world.start), following)
        self.units = np.where(done, self.units + len(done), self.units)
        return reward, done


class _HiddenUnits:
    """Nobody takes the place of a unit that ends. A week's luck does not depend on what was done, so runs compare."""

    def __init__(self, world, size, rng):
        self._world, self._rng, self.units, self._size = world, rng, np.arange(size), size
        self._hidden, self.actions, self.categories = world.start(size, rng), list(world.actions), []
        self._fields = world.fields(self._hidden, rng)
        self.names, self.takings = list(self._fields), 0.0

    def gain(self, takings_by_rule):
        return self.takings - takings_by_rule

    def states(self):
        columns = (column[self.units].tolist() for column in self._fields.values())
        return [dict(zip(self.names, row, strict=True)) for row in zip(*columns, strict=True)]

    def rule(self):
        return self._world.rule(self._fields)[self.units]

    def best(self):
        return self._world.informed(self._hidden).astype(int)[self.units]

    def step(self, action):
        everyone = np.zeros(self._size, int)
        everyone[self.units] = action
        luck, seen = self._rng.spawn(2)
        reward, done = (
            np.broadcast_to(column, self._size)[self.units] for column in self._world.step(self._hidden, everyone, luck)
        )
        self.takings += reward.sum()
        self._fields, self.units = self._world.fields(self._hidden, seen), self.units[~done]
        return reward, done
