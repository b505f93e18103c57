"""Systems whose fields are not the whole state, as in any real business. They are scored on seeded runs.

`fields` is all that a caller sends. `informed` is a tuned rule that sees the hidden state, which no learner can.
"""

from functools import cached_property

import numpy as np
from scipy.special import expit


def drawn(shares, rng):
    return (shares.cumsum(axis=1)[:, :-1] < rng.random((len(shares), 1))).sum(axis=1)


class Hidden:
    """An actor is `act(fields, hidden, steps)`. It gives each unit's action, and `steps` holds the earlier ones."""

    gamma, steps, explore = 0.9, 40, 0.4

    def __init__(self, explore=None, logged=None):
        """The log takes the action `logged`, or else the hand rule's, except in the share that `explore` draws."""
        self.explore, self.logged = explore or self.explore, logged

    @property
    def name(self):
        return type(self).__name__

    def traits(self, n, rng):
        return {"segment": rng.integers(3, size=n), "age": rng.integers(18, 80, n).astype(float)}

    def fields(self, h, rng):
        return {"segment": np.array(["a", "b", "c"])[h["segment"]], "age": h["age"]}

    def rule(self, x):
        return np.zeros(len(x["age"]), int)

    def behaviour(self, seed):
        rng, size = np.random.default_rng(seed), len(self.actions)

        def act(x, h, steps):
            usual = self.rule(x) if self.logged is None else np.full(len(x["age"]), self.logged)
            return drawn((1 - self.explore) * np.eye(size)[usual] + self.explore / size, rng)

        return act

    def play(self, act, units, length, seed):
        rng, steps = np.random.default_rng(seed), []
        h, alive = self.start(units, rng), np.ones(units, bool)
        x = self.fields(h, rng)
        for _ in range(length):
            action = act(x, h, steps)
            reward, done = self.step(h, action, rng)
            step = {"state": x, "action": action, "reward": reward, "done": done & alive, "alive": alive}
            x, alive = self.fields(h, rng), alive & ~step["done"]
            steps.append(step | {"next_state": x, "number": len(steps)})
        return steps

    def log(self, rows, seed):
        """Columns by step and then by unit, as `learn_many` takes them."""
        act = self.behaviour(seed + 1000)
        length = sum(step["alive"].mean() for step in self.play(act, 500, self.steps, seed))
        steps = self.play(act, int(rows / length), self.steps, seed)

        def column(read):
            return np.concatenate([read(step)[step["alive"]] for step in steps])

        return {
            role: {name: column(lambda step, r=role, n=name: step[r][n]) for name in steps[0]["state"]}
            for role in ("state", "next_state")
        } | {
            "action": np.array(self.actions)[column(lambda step: step["action"])],
            "reward": column(lambda step: step["reward"]),
            "done": column(lambda step: step["done"]),
            "unit": column(lambda step: np.arange(len(step["alive"]))),
            "time": column(lambda step: np.full(len(step["alive"]), float(step["number"]))),
        }

    def value(self, act, units=6000):
        steps = self.play(act, units, int(4.5 / (1 - self.gamma)), 99)
        return float(np.mean(sum(self.gamma**t * step["reward"] * step["alive"] for t, step in enumerate(steps))))

    @cached_property
    def anchors(self):
        """The values of the log, of the hand rule and of the informed rule."""
        actors = self.behaviour(5), lambda x, h, steps: self.rule(x), lambda x, h, steps: self.informed(h).astype(int)
        return [self.value(act) for act in actors]

    def gap_left(self, value):
        """0 for the informed rule, and 1 for the hand rule."""
        _, rule, best = self.anchors
        return (best - value) / (best - rule)


class Goodwill(Hidden):
    """A gift costs now and builds goodwill, in two segments of three. The caller has only a noisy score of it."""

    actions = ("none", "gift")

    def start(self, n, rng):
        return self.traits(n, rng) | {"goodwill": rng.normal(0, 1, n)}

    def fields(self, h, rng):
        return super().fields(h, rng) | {"score": h["goodwill"] + rng.normal(0, 0.9, len(h["age"]))}

    def step(self, h, a, rng):
        reward = h["goodwill"] - 0.4 * a + rng.normal(0, 0.5, len(a))
        h["goodwill"] = 0.95 * h["goodwill"] + np.array([0.16, 0.13, 0])[h["segment"]] * a + rng.normal(0, 0.2, len(a))
        return reward, False

    def informed(self, h):
        return h["segment"] < 2


class Annoyance(Hidden):
    """An advertisement pays at once. It annoys two segments, who use the product less for months, and may leave."""

    actions = ("none", "ad")

    def start(self, n, rng):
        return self.traits(n, rng) | {"annoyed": np.zeros(n), "appetite": rng.gamma(8, 0.5, n)}

    def fields(self, h, rng):
        return super().fields(h, rng) | {"sessions": rng.poisson(h["appetite"] * np.exp(-h["annoyed"])).astype(float)}

    def step(self, h, a, rng):
        reward = h["appetite"] * np.exp(-h["annoyed"]) + 0.7 * a + rng.normal(0, 1, len(a))
        done = rng.random(len(a)) < 0.01 + 0.02 * h["annoyed"]
        h["annoyed"] = 0.9 * h["annoyed"] + np.array([0.1, 0.07, 0.005])[h["segment"]] * a
        return reward, done

    def informed(self, h):
        return h["segment"] == 2


class Pantry(Hidden):
    """A discount wins sales from rivals in one segment. The others only buy early what they would have bought."""

    actions = ("none", "discount")

    def start(self, n, rng):
        return self.traits(n, rng) | {"stock": rng.integers(0, 5, n).astype(float)}

    def step(self, h, a, rng):
        chance = np.where(h["segment"] < 2, np.where(h["stock"] < 1, 0.9, 0.6 * a * (h["stock"] < 8)), 0.05 + 0.3 * a)
        buys = rng.random(len(a)) < chance
        h["stock"] = np.maximum(h["stock"] + 4 * buys - 1, 0)
        return buys * (10.0 - 4 * a), False

    def informed(self, h):
        return h["segment"] == 2


class Fatigue(Hidden):
    """Each message works less than the last, and a flood makes people leave. The best rule rests between messages."""

    actions = ("none", "mail", "push")

    def start(self, n, rng):
        return self.traits(n, rng) | {"tired": np.zeros(n)}

    def step(self, h, a, rng):
        effect = np.array([[0, 0.4, 0.2], [0, 0.2, 0.45], [0, 0.3, 0.3]])[h["segment"], a] * np.exp(-1.5 * h["tired"])
        reward = 10.0 * (rng.random(len(a)) < 0.15 + effect) - 0.3 * (a > 0)
        done = rng.random(len(a)) < 0.005 + 0.02 * (a > 0) * h["tired"] ** 2
        h["tired"] = 0.7 * h["tired"] + 0.6 * (a > 0)
        return reward, done

    def informed(self, h):
        return np.where(h["tired"] < 0.45, np.where(h["segment"] == 1, 2, 1), 0)


class Responders(Hidden):
    """A coupon works on two people in five, and no field says which. Only their answers to earlier coupons do."""

    actions, gamma = ("none", "coupon"), 0.95

    def start(self, n, rng):
        return self.traits(n, rng) | {"responds": rng.random(n) < 0.4}

    def step(self, h, a, rng):
        return 10.0 * (rng.random(len(a)) < 0.1 + 0.6 * a * h["responds"]) - 2.2 * a, False

    def informed(self, h):
        return h["responds"]


class Sensor(Hidden):
    """A machine wears, and its one sensor is noisy. Nobody sends the time since the last service."""

    actions, gamma, explore = ("run", "service"), 0.95, 0.12

    def start(self, n, rng):
        return self.traits(n, rng) | {"wear": rng.uniform(0, 4, n)}

    def fields(self, h, rng):
        return super().fields(h, rng) | {"vibration": h["wear"] + rng.normal(0, 3, len(h["age"]))}

    def rule(self, x):
        return (x["vibration"] > 9).astype(int)

    def step(self, h, a, rng):
        wear = h["wear"] * (1 - a)
        h["wear"] = wear + rng.gamma(4, 0.15, len(a))
        return 10 - 0.1 * wear**2 - 15.0 * a + rng.normal(0, 3, len(a)), False

    def informed(self, h):
        return h["wear"] > 5


class Anchoring(Hidden):
    """Buyers judge a price by those that they have seen. A cut sells today, and makes the usual price look dear."""

    actions, explore = (6, 7, 8, 9, 10, 11, 12), 0.7

    def start(self, n, rng):
        return self.traits(n, rng) | {"anchor": np.full(n, 9.0)}

    def rule(self, x):
        return np.ones(len(x["age"]), int)

    def step(self, h, a, rng):
        price, keen = a + 6.0, np.array([0.12, 0.25, 0.5])[h["segment"]]
        buys = rng.poisson(3 * expit(0.5 - keen * (price - 9) + 0.8 * (h["anchor"] - price)))
        h["anchor"] = 0.75 * h["anchor"] + 0.25 * price
        return buys * (price - 4), False

    def informed(self, h):
        return np.where(h["segment"] == 0, np.where(h["anchor"] > 9.5, 4, 5), 3)


class Leads(Hidden):
    """A call costs now, and its deal closes three steps later. Older clients sign more often, unless called twice."""

    actions = ("wait", "call")

    def start(self, n, rng):
        return self.traits(n, rng) | {"calls": np.zeros((4, n))}

    def step(self, h, a, rng):
        chance = 0.1 + h["calls"][2] * (1 - 0.8 * h["calls"][3]) * 0.6 * expit((h["age"] - 45) / 6)
        h["calls"] = np.vstack([a, h["calls"][:-1]])
        return 10.0 * (rng.random(len(a)) < chance) - 1.5 * a, False

    def informed(self, h):
        return (h["age"] > 43) & (h["calls"][0] == 0)


class Furnace(Hidden):
    """A boost earns with today's price, and leaves heat that nobody measures. A hot furnace cracks for good."""

    actions, gamma, explore = ("steady", "boost"), 0.95, 0.7

    def start(self, n, rng):
        return self.traits(n, rng) | {"heat": np.zeros(n)}

    def fields(self, h, rng):
        h["price"] = rng.uniform(0, 6, len(h["age"]))
        return super().fields(h, rng) | {"price": h["price"]}

    def step(self, h, a, rng):
        h["heat"] = 0.8 * h["heat"] + a
        return 1 + a * h["price"] + rng.normal(0, 1, len(a)), rng.random(len(a)) < 0.3 * expit(4 * (h["heat"] - 3.6))

    def informed(self, h):
        return h["price"] > 1 + 0.5 * h["heat"] ** 2


class Habit(Hidden):
    """A reminder costs more than the lesson that it brings, but lessons in a row make a habit that keeps itself up."""

    actions, gamma, explore = ("none", "remind"), 0.95, 0.6

    def start(self, n, rng):
        return self.traits(n, rng) | {"habit": rng.uniform(0, 0.4, n)}

    def step(self, h, a, rng):
        comes = rng.random(len(a)) < expit(7 * (h["habit"] - 0.52) + 1.8 * a * (h["segment"] > 0))
        h["habit"] = 0.75 * h["habit"] + 0.25 * comes
        return 2.0 * comes - 0.8 * a, False

    def informed(self, h):
        return (h["segment"] > 0) & (h["habit"] < 0.65)


class Churn(Hidden):
    """An advertisement pays at once, and its only harm is that two segments leave sooner."""

    actions = ("none", "ad")

    def start(self, n, rng):
        return self.traits(n, rng) | {"annoyed": np.zeros(n), "appetite": rng.gamma(8, 0.5, n)}

    def step(self, h, a, rng):
        reward = h["appetite"] + 0.7 * a + rng.normal(0, 1, len(a))
        done = rng.random(len(a)) < 0.01 + 0.08 * h["annoyed"]
        h["annoyed"] = 0.8 * h["annoyed"] + np.array([0.2, 0.14, 0.005])[h["segment"]] * a
        return reward, done

    def informed(self, h):
        return h["segment"] == 2


class Courting(Hidden):
    """Two things are hidden. Any contact tires a client, and one who goes long without a visit leaves."""

    actions, gamma, explore = ("none", "offer", "visit"), 0.95, 0.6

    def start(self, n, rng):
        return self.traits(n, rng) | {"tired": np.zeros(n), "neglect": np.zeros(n)}

    def step(self, h, a, rng):
        sales = (a == 1) * np.array([4, 3, 1])[h["segment"]] * np.exp(-h["tired"])
        reward = 3 + sales - 0.5 * h["tired"] - 1.5 * (a == 2) + rng.normal(0, 1.5, len(a))
        done = rng.random(len(a)) < 0.005 + 0.12 * expit(2 * (h["neglect"] - 4))
        h["tired"] = 0.8 * h["tired"] + 0.4 * (a > 0)
        h["neglect"] = np.where(a == 2, 0.3 * h["neglect"], 0.9 * h["neglect"] + 0.6)
        return reward, done

    def informed(self, h):
        return np.where(h["neglect"] > 2.8, 2, (h["tired"] < 0.7) & (h["segment"] < 2))


GIVEN = [Goodwill(), Annoyance(), Pantry(), Fatigue(), Responders(), Sensor()]
FURTHER = [Anchoring(), Leads(), Furnace(), Habit()]
