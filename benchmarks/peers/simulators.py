"""Simulators that other people wrote, each with a hand rule of ours. No constant of the method is chosen on these.

Several draw from NumPy's global generator, so only one may be stepped at a time.
"""

import functools
import importlib.util
import itertools
import random
import sys
import types

import numpy as np

# Names that the older packages use, and that NumPy 2 dropped.
np.Inf = np.inf  # noqa: NPY201
np.issubsctype = lambda a, b: np.issubdtype(getattr(a, "dtype", a), b)  # noqa: NPY201


@functools.cache
def skip_init(package, *inner):
    """Registers packages without running their `__init__`, which would import TensorFlow and the like."""
    (folder,) = importlib.util.find_spec(package).submodule_search_locations
    for depth in range(len(inner) + 1):
        name = ".".join([package, *inner[:depth]])
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = ["/".join([folder, *inner[:depth]])]


class Simulator:
    """`reset(seed)` gives a dict of fields. `step(action)` gives the next, the reward, an ending and a time-out."""

    gamma, episodes = 0.95, 200

    def fields(self, observation):
        return dict(zip(self.keys, map(float, np.ravel(observation)), strict=True))

    def log(self, rows, seed, explore=0.2):
        """Transitions of the hand rule, with a random action one time in five, and whether each timed out."""
        rng = random.Random(seed)

        def choose(state):
            return rng.choice(self.actions) if rng.random() < explore else self.rule(state)

        episodes = (self.play(choose, start) for start in itertools.count(10_000_000 * (seed + 1), 3))
        return list(itertools.islice(itertools.chain.from_iterable(episodes), rows))

    def returns(self, choose):
        """The discounted return of each of the same seeded episodes."""
        episodes = (self.play(choose, 3 * number) for number in range(self.episodes))
        return np.array([sum(self.gamma**t * row[3] for t, row in enumerate(episode)) for episode in episodes])

    def play(self, choose, seed):
        np.random.seed(seed)  # noqa: NPY002
        state, over = self.reset(seed), False
        while not over:
            action = choose(state)
            following, reward, done, timed_out = self.step(action)
            yield state, action, following, float(reward), bool(done), bool(timed_out)
            state, over = following, done or timed_out


class LostSales(Simulator):
    """OR-Gym's inventory chain with one stage: Poisson demand of 5, a lead time of 4, holding 1 and a penalty of 9."""

    name, actions, keys = "Lost sales (OR-Gym)", tuple(range(11)), ("on_hand", "due_now", "due_1", "due_2", "due_3")

    def __init__(self):
        skip_init("or_gym", "envs", "supply_chain")
        from or_gym.envs.supply_chain.inventory_management import InvManagementMasterEnv

        chain = {"I0": [25], "p": 0, "r": [0, 0], "k": [9, 0], "h": [1], "c": [100], "L": [4]}
        self.env = InvManagementMasterEnv(periods=101, backlog=False, dist_param={"mu": 5}, alpha=1, **chain)

    def reset(self, seed):
        return self.fields(self.env.reset())

    def step(self, action):
        observation, reward, _, _ = self.env.step(np.array([action]))
        return self.fields(observation), reward, False, self.env.period == 100

    def rule(self, state):
        """Order up to the mean demand over the lead time, with no safety stock."""
        return int(min(10, max(0, 25 - sum(state.values()))))


class Bidding(Simulator):
    """SCOPE-RL's real-time bidding at its defaults: seven days, a budget of 3,000, and conversions as the reward."""

    name, keys = "Bidding (SCOPE-RL)", ("day", "budget", "spend_rate", "cpm", "win_rate", "conversions", "last_rate")

    def __init__(self):
        from rtbgym import CustomizedRTBEnv, RTBEnv
        from sklearn.linear_model import LogisticRegression

        self.env = CustomizedRTBEnv(
            RTBEnv(random_state=12345), reward_predictor=LogisticRegression(), action_type="discrete"
        )
        self.actions = [round(float(rate), 2) for rate in self.env.action_meaning]

    def reset(self, seed):
        self.env.env.action_space.seed(seed)
        return self.fields(self.env.env.reset(seed=seed)[0])

    def step(self, action):
        observation, reward, done, _, _ = self.env.step(self.actions.index(action))
        return self.fields(observation), reward, done, False

    def rule(self, state):
        """Pace the budget: bid up when behind on spending, and down when ahead."""
        return self.actions[5 if state["budget"] >= 3000 * (1 - state["day"] / 7) else 3]


class Recommending(Simulator):
    """SCOPE-RL's recommender at its defaults: 100 users, five items, ten steps, and tastes that drift."""

    name, episodes, actions = "Recommending (SCOPE-RL)", 600, tuple(f"item {k}" for k in range(5))
    keys = tuple(f"taste_{k}" for k in range(5))

    def __init__(self):
        from recgym import RECEnv

        self.env = RECEnv(random_state=12345)

    def reset(self, seed):
        return self.fields(self.env.reset(seed=seed)[0]) | {"left": 10}

    def step(self, action):
        observation, reward, done, _, _ = self.env.step(self.actions.index(action))
        return self.fields(observation) | {"left": 10 - self.env.t}, reward, done, False

    def rule(self, state):
        """The best match on the first two tastes only."""
        return self.actions[np.argmax(self.env.item_feature_vector[:, :2] @ [state["taste_0"], state["taste_1"]])]


class Lander(Simulator):
    """Gymnasium's LunarLander, cut off after 1,000 steps."""

    name, gamma, episodes, actions = "Lunar lander (Gymnasium)", 0.99, 100, ("idle", "left", "main", "right")
    keys = ("x", "y", "vx", "vy", "angle", "spin", "leg_0", "leg_1")

    def __init__(self):
        from gymnasium.envs.box2d.lunar_lander import LunarLander

        self.env = LunarLander()

    def reset(self, seed):
        self.steps = 0
        return self.fields(self.env.reset(seed=seed)[0])

    def step(self, action):
        observation, reward, done, _, _ = self.env.step(self.actions.index(action))
        self.steps += 1
        return self.fields(observation), reward, done, self.steps == 1000

    def rule(self, state):
        """Stay upright and brake the fall, but do not steer for the pad."""
        tilt = state["angle"] + state["spin"]
        if state["leg_0"] or state["leg_1"]:
            return "idle"
        return "main" if state["vy"] < -0.4 else "right" if tilt > 0.1 else "left" if tilt < -0.1 else "idle"


class Population(Simulator):
    """The field is the population less its capacity, over that capacity. Dying out is an ending."""

    keys = ("population",)

    def reset(self, seed):
        return self.fields(self.env.reset())

    def step(self, action):
        observation, reward, over, _ = self.env.step(self.encoded(action))
        state = self.fields(observation)
        return state, reward, state["population"] <= -1, over and state["population"] > -1


class Fishing(Population):
    """gym-fishing's logistic stock, with noise of 0.1. Quotas are in fiftieths of the capacity."""

    name, actions, encoded = "Fishing (gym-fishing)", tuple(range(11)), int

    def __init__(self):
        from gym_fishing.envs import FishingEnv

        self.env = FishingEnv(sigma=0.1, n_actions=50)

    def rule(self, state):
        """Take a tenth of the stock."""
        return min(round(5 * (state["population"] + 1)), 10)


class Restocking(Population):
    """gym-conservation's model of May, which has a tipping point, with noise of 0.1 and a quadratic cost."""

    name, actions = "Restocking (gym-conservation)", tuple(range(7))

    def __init__(self):
        from gym_conservation.envs import May

        self.env = May(sigma=0.1, cost=2.0, benefit=1.0, Tmax=100, file=None)

    def encoded(self, tenths):
        return np.array([tenths / 10 / self.env.K - 1])

    def rule(self, state):
        """Add 0.2 while the population is under half of the capacity."""
        return 2 if state["population"] < -0.5 else 0


SIMULATORS = {kind.__name__: kind for kind in (LostSales, Bidding, Recommending, Lander, Fishing, Restocking)}
