"""Systems whose states are real numbers, which no table could solve. They are scored by playing seeded episodes.

Each has a hand `rule`, and a `tuned` one that stands in for the optimum, so a gap left can be below 0.
"""

from functools import cached_property

import numpy as np

from spdstream.mdp.logs import draw_actions


class Played:
    """`begin(size, rng)` gives rows of fields, and `step(fields, action, rng)` the next, the rewards and endings."""

    categories, ordered, explore, episodes = (), False, 0.2, 1000

    def logging(self, fields):
        return (1 - self.explore) * np.eye(self.m)[self.rule(fields)] + self.explore / self.m

    def play(self, decide, episodes, rng, length=None):
        """Yields the transitions of each step, and the episodes that they belong to."""
        fields, going = self.begin(episodes, rng), np.arange(episodes)
        for _ in range(length or self.length):
            # Ended episodes are stepped too, so that every policy meets the same luck.
            action = draw_actions(decide(fields), np.arange(episodes), rng)
            following, reward, done = self.step(fields, action, rng)
            yield tuple(column[going] for column in (fields, action, following, reward, done)), going
            fields, going = following, going[~done[going]]
            if not len(going):
                return

    def log(self, size, seed):
        """Whole episodes, one after another: fields, action, next fields, reward and done."""
        steps, episodes = zip(*self.play(self.logging, size // 5, np.random.default_rng(seed)), strict=True)
        order = np.argsort(np.concatenate(episodes), kind="stable")[:size]
        return tuple(np.concatenate(column)[order] for column in zip(*steps, strict=True))

    def value(self, decide):
        """`decide` maps rows of fields to rows of probabilities."""
        steps = self.play(decide, self.episodes, np.random.default_rng(99))
        return sum(self.gamma**t * rows[3].sum() for t, (rows, _) in enumerate(steps)) / self.episodes

    @cached_property
    def ends(self):
        return self.value(lambda fields: np.eye(self.m)[self.tuned(fields)]), self.value(self.logging)

    def gap_left(self, decide):
        best, logged = self.ends
        return (best - self.value(decide)) / (best - logged)


class Drone(Played):
    """Set a parcel down on a mark. A tilt steers, and grows until it is countered. The rule lands wherever it is."""

    name, m, gamma, length, episodes = "drone", 4, 0.99, 400, 300
    columns = ("east", "height", "drift", "climb", "tilt", "roll")

    def begin(self, size, rng):
        return rng.normal([0, 10, 0, 0, 0, 0], [1, 0.3, 1.2, 1, 0.02, 0.1], (size, 6))

    def step(self, fields, action, rng):
        east, height, drift, climb, tilt, roll = fields.T
        gust, lift, turn = rng.normal(size=(2, len(east))), 9.0 * (action == 1), 1.0 * (action == 2) - (action == 3)
        roll = roll + 0.05 * (2.5 * turn + 0.4 * gust[0])
        drift = drift + 0.05 * (lift * np.sin(tilt) + 0.5 * gust[1])
        climb = climb + 0.05 * (lift * np.cos(tilt) - 4)
        after = np.column_stack([east + 0.05 * drift, height + 0.05 * climb, drift, climb, tilt + 0.05 * roll, roll])
        down, lost = after[:, 1] <= 0, (abs(after[:, 0]) > 15) | (after[:, 1] > 20) | (abs(tilt) > 1.5)
        gentle = down & (climb > -2) & (abs(drift) < 1.5) & (abs(tilt) < 0.35)
        reward = self.nearness(after) - self.nearness(fields) - 0.03 * lift + 60 * gentle - 60 * (down | lost) * ~gentle
        return after.clip(-50, 50), reward, down | lost

    def nearness(self, fields):
        east, height, drift, climb, tilt, _ = fields.T
        return -10 * np.hypot(east, height) - 12 * np.hypot(drift, climb) - 60 * abs(tilt)

    def steer(self, fields, tilt, climb):
        off = fields[:, 4] + 0.5 * fields[:, 5] - tilt
        return np.select([fields[:, 3] < climb, off > 0.06, off < -0.06], [1, 3, 2], 0)

    def rule(self, fields):
        return self.steer(fields, 0, -1.5)

    def tuned(self, fields):
        tilt = np.clip(-0.04 * fields[:, 0] - 0.18 * fields[:, 2], -0.4, 0.4)
        return self.steer(fields, tilt, -1.2 - 0.4 * fields[:, 1])


class Playlist(Played):
    """Pick one of six stations for a listener, whose mood leans towards what was played. The best choice is oblique."""

    name, m, gamma, length = "playlist", 6, 0.9, 12
    columns = ("tempo", "voice", "novelty", "gloom", "songs_left")
    stations = np.random.default_rng(3).normal(size=(6, 4)) * [0.5, 0.6, 0.5, 0.4]

    def begin(self, size, rng):
        return np.column_stack([rng.normal(size=(size, 4)), np.full(size, self.length)])

    def step(self, fields, action, rng):
        mood, station = fields[:, :4], self.stations[action]
        liking = (mood * station).sum(axis=1)
        mood = 0.85 * mood + 0.25 * np.tanh(liking)[:, None] * station + 0.3 * rng.normal(size=mood.shape)
        return np.column_stack([mood, fields[:, 4] - 1]), liking + 0.3 * rng.normal(size=len(mood)), fields[:, 4] == 1

    def rule(self, fields):
        return (fields[:, :1] * self.stations[:, 0]).argmax(axis=1)

    def tuned(self, fields):
        return (fields[:, :4] @ self.stations.T).argmax(axis=1)


class Culture(Played):
    """Draw off a vat of yeast that grows fastest when half full, and dies if drained. The rule keeps it too full."""

    name, m, gamma, length, ordered, columns = "culture", 9, 0.96, 80, True, ("litres",)

    def begin(self, size, rng):
        return rng.uniform(40, 90, (size, 1))

    def step(self, fields, action, rng):
        drawn = np.minimum(3 * action, fields[:, 0])
        left = fields[:, 0] - drawn
        grown = left * np.exp(0.3 * (1 - left / 100) + 0.12 * rng.normal(size=len(left)))
        return grown[:, None], drawn, grown < 1

    def rule(self, fields):
        return np.clip(np.round(fields[:, 0] / 36), 0, 8).astype(int)

    def tuned(self, fields):
        return np.clip(np.round((fields[:, 0] - 41) / 3), 0, 8).astype(int)


def played():
    return [Drone, Playlist, Culture]
