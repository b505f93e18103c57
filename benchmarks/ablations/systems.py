"""Every simulated system behind one interface.

`log(rows, seed)` gives columns and the learner's settings. `gap_left(policy, seed)` is 0 at the best, and 1 for a
policy that is no better than its log.
"""

import random
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from benchmarks.peers.simulators import SIMULATORS
from spdstream import Policy
from testbed.systems import continuous, customers, further_worlds, noisy, raw_logs, visits, worlds, zipkin
from testbed.systems.published_effects import SCENARIOS, PublishedEffect

TRIALS = Path(__file__).parents[2] / ".cache" / "trials"


class Ours:
    def __init__(self, make):
        self.world = make()

    def log(self, rows, seed):
        world = self.world
        settings = {"gamma": world.gamma, "categories": raw_logs.categories(world)}
        return raw_logs.as_columns(world, world.log(rows, seed)), settings

    def gap_left(self, policy, seed):
        return raw_logs.gap_left(self.world, policy)


class OneStep(Ours):
    """Its first reward alone."""

    def __init__(self, make):
        self.world = make().one_step()


class Visits:
    """The shop's visits with their endings marked, under a look-ahead in days."""

    def __init__(self):
        self.shop = visits.Visits()

    def log(self, rows, seed):
        shop, rng, steps = self.shop, np.random.default_rng(seed), []
        state = rng.choice(shop.n, rows // 20, p=shop.start)
        for _ in range(20):
            action = (shop.logging.cumsum(1)[state, :3] < rng.random((len(state), 1))).sum(1)
            reward, gap, following = shop.step(state, action, rng)
            steps.append((state, action, reward, gap, following))
            state = np.where(np.isinf(gap), rng.choice(shop.n, len(state), p=shop.start), following)
        state, action, reward, gap, following = map(np.concatenate, zip(*steps, strict=True))
        columns = {"state": shop.observe(state, rng), "next_state": shop.observe(following, rng)}
        columns |= {"action": np.array(visits.ACTIONS)[action], "reward": reward, "done": np.isinf(gap)}
        return columns | {"elapsed": np.where(np.isinf(gap), 0, gap)}, {"look_ahead": visits.LOOK_AHEAD}

    def gap_left(self, policy, seed):
        return self.shop.gap_left(self.shop.table(policy))


class Goodwill:
    """A gift's effects add up, and it pays at every visit. The log gives one at half of them."""

    world = noisy.Goodwill(noise=0.2)

    def log(self, rows, seed):
        return self.world.log(rows // 20, 20, seed), {"gamma": self.world.gamma}

    def gap_left(self, policy, seed):
        scores = self.world.log(100, 20, 99)["state"]["score"].tolist()
        return 2 * np.mean([policy.probabilities({"score": score})["none"] for score in scores])


class Outside:
    """No optimum is known. `span` stands for the gap, and is a quarter more than the best gain that we have seen."""

    def __init__(self, name, span, episodes):
        self.simulator, self.span = SIMULATORS[name](), span
        self.simulator.episodes = episodes

    def log(self, rows, seed):
        state, action, following, reward, done, _ = zip(*self.simulator.log(rows, seed), strict=True)
        columns = {
            role: {name: np.array([one[name] for one in states]) for name in state[0]}
            for role, states in (("state", state), ("next_state", following))
        }
        return columns | {"action": action, "reward": reward, "done": done}, {"gamma": self.simulator.gamma}

    @cached_property
    def logged(self):
        simulator, rng = self.simulator, random.Random(0)
        return simulator.returns(lambda x: rng.choice(simulator.actions) if rng.random() < 0.2 else simulator.rule(x))

    def gap_left(self, policy, seed):
        seeded = Policy(policy.snapshot, 0)
        return 1 - np.mean(self.simulator.returns(lambda state: seeded.sample(state).action) - self.logged) / self.span


class Trial:
    """A real trial with each action's mean taken off its rewards, so that only targeting can gain. A seed is a split.

    It has no optimum either. A tenth of the rewards' standard deviation stands for the gap.
    """

    def __init__(self, name):
        self.trial = trial = dict(np.load(TRIALS / f"{name}.npz"))
        self.means = np.array([trial["reward"][trial["action"] == arm].mean() for arm in (0, 1)])

    def log(self, rows, seed):
        trial, taught = self.trial, self.trial["taught"][seed]
        state = dict(zip(trial["names"].tolist(), trial["fields"][taught].T, strict=True))
        action = trial["action"][taught]
        columns = {"action": action, "reward": trial["reward"][taught] - self.means[action], "done": taught[taught]}
        return columns | {"state": state, "next_state": state}, {"gamma": 0}

    def gap_left(self, policy, seed):
        trial, unseen = self.trial, ~self.trial["taught"][seed]
        records = (dict(zip(trial["names"].tolist(), row, strict=True)) for row in trial["fields"][unseen].tolist())
        treated = np.array([policy.probabilities(record)[1] for record in records])
        score = trial["score"][seed, unseen] - np.diff(self.means)
        return 1 - np.mean((treated - trial["action"].mean()) * score) / (0.1 * trial["reward"].std())


_OURS = [*worlds.published(), *further_worlds.written_later(), *customers.churning(), *continuous.played()]
_OURS += [worlds.neglect, worlds.drifting_stock, zipkin.Zipkin]
_OUTSIDE = {  # the span, and the number of episodes
    "LostSales": (30, 100),
    "Bidding": (2.3, 100),
    "Recommending": (3.3, 400),
    "Lander": (34, 60),
    "Fishing": (0.33, 200),
    "Restocking": (3.1, 100),
}
_MAKERS = {make.__name__.lower(): (Ours, make) for make in _OURS} | {"visits": (Visits,), "goodwill": (Goodwill,)}
_MAKERS |= {name: (Outside, name, *sizes) for name, sizes in _OUTSIDE.items()}
SEQUENTIAL = list(_MAKERS)
_MAKERS |= {
    f"{make.__name__}_once": (OneStep, make) for make in (worlds.retention, worlds.maintenance, worlds.markdown)
}
_MAKERS |= {f"powers_{number}": (PublishedEffect, *parts) for number, parts in SCENARIOS.items()}
SIMULATED = list(_MAKERS)
REAL = ["black_politicians", "nsw_mixtape", "social_insure", "thornton_hiv"]
_MAKERS |= {name: (Trial, name) for name in REAL}
_CHURNING = ("retention", "subscriptions", "sleeping_dogs", "visits")


def usual_rows(name):
    """Endings are rare, so those systems get longer logs."""
    return 16_000 if name in _CHURNING else 8000 if name in SEQUENTIAL else 3000


@cache
def system(name):
    kind, *arguments = _MAKERS[name]
    return kind(*arguments)
