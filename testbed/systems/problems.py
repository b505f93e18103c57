"""The known models that policies are scored on, and the logs that they are learned from."""

from functools import cached_property
from importlib import metadata

import gymnasium
import numpy as np
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from scipy import sparse, special

from spdstream.mdp import MDP, from_gymnasium, optimal_values, policy_values, systems
from spdstream.mdp.exact import action_values
from spdstream.mdp.fleet import with_experiments
from spdstream.mdp.logs import trajectories


def icu_sepsis():
    """The model and its clinicians' policy, from the `icu-sepsis` package (Choudhary, Gupta and Thomas, 2024)."""
    path = metadata.distribution("icu-sepsis").locate_file("icu_sepsis/envs/assets/dynamics.npz")
    with np.load(path) as data:
        transitions, rewards = (sparse.csr_array(data[name].reshape(-1, 716)) for name in ("tx_mat", "r_mat"))
        clinicians = data["expert_policy"]
        clinicians[clinicians.sum(axis=1) == 0] = 1
        model = MDP(transitions, rewards, data["d_0"], terminal=[713, 714, 715])
    return model, clinicians / clinicians.sum(axis=1, keepdims=True)


class Problem:
    def __init__(self, name, model, gamma=None, horizon=None, rule=None):
        self.name, self.model, self.gamma, self.horizon, self._rule = name, model, gamma, horizon, rule
        self.pairs = model.n_states * model.n_actions

    @cached_property
    def _optimal(self):
        return optimal_values(self.model, self.gamma, self.horizon)

    @cached_property
    def _range(self):
        uniform = np.full(self.model.rewards.shape, 1 / self.model.n_actions)
        return self._from_start(self._optimal), self.value(uniform)

    def _from_start(self, values):
        return float(self.model.start @ (values[0] if self.horizon else values))

    def value(self, policy):
        return self._from_start(policy_values(self.model, policy, self.gamma, self.horizon))

    def regret(self, policy):
        """0 is optimal, and 1 is no better than acting at random."""
        best, random = self._range
        return (best - self.value(policy)) / (best - random)

    def logging_rule(self, rng):
        """Optimal in 70% of states, arbitrary in the rest, and random 20% of the time."""
        if self._rule is not None:
            return self._rule
        model = self.model
        best = action_values(model, self._optimal, self.gamma or 1.0).argmax(axis=-1)
        arbitrary = rng.integers(model.n_actions, size=model.n_states)
        actions = np.where(rng.random(model.n_states) < 0.7, best[0] if self.horizon else best, arbitrary)
        return with_experiments(model.table(actions)[0], 0.2)

    def size(self, per_pair):
        return min(per_pair * max(self.pairs, 100), 2_000_000)

    def log(self, rule, size, rng):
        return trajectories(self.model, rule, size, rng, self.horizon or 200)


def _gym(name, **options):
    return from_gymnasium(gymnasium.make(name, **options))


def discounted():
    sepsis, clinicians = icu_sepsis()
    return [
        Problem("RiverSwim 6x2", systems.river_swim(), 0.95),
        Problem("Garnet 50x5", systems.garnet(50, 5), 0.9),
        Problem("Garnet 500x10", systems.garnet(500, 10), 0.95),
        Problem("FrozenLake 8x8", _gym("FrozenLake-v1", map_name="8x8"), 0.99),
        Problem("CliffWalking", _gym("CliffWalking-v1", is_slippery=True), 0.95),
        Problem("Taxi, rainy", _gym("Taxi-v4", is_rainy=True), 0.97),
        Problem("Inventory 41x16", systems.inventory(), 0.97),
        Problem("ICU-Sepsis", sepsis, 0.999, rule=clinicians),
    ]


def finite_horizon():
    return [
        Problem("RiverSwim 6x2", systems.river_swim(), horizon=20),
        Problem("Garnet 50x5", systems.garnet(50, 5), horizon=10),
        Problem("FrozenLake 4x4", _gym("FrozenLake-v1"), horizon=30),
        Problem("Inventory 41x16", systems.inventory(), horizon=12),
    ]


def cases(n_states=150, n_actions=12):
    """Cases that wander until they are won or lost. Actions differ little, and the rule is skewed towards a few."""
    rng, size = np.random.default_rng(0), n_states + 2
    transitions, rewards = np.zeros((2, size, n_actions, size))
    for state, promise in enumerate(np.linspace(-2, 2, n_states)):
        near = (state + rng.integers(-30, 31, 10)).clip(0, n_states - 1)
        usual = rng.dirichlet(np.ones(10))
        for action, effect in enumerate(rng.normal(0, 0.3, n_actions)):
            np.add.at(transitions[state, action], near, 0.88 * rng.dirichlet(30 * usual + 0.1))
            transitions[state, action, -2:] = 0.12 * special.softmax([promise + effect, 0])
    transitions[-2, :, -2] = transitions[-1, :, -1] = rewards[:n_states, :, -2] = 1
    flat = (sparse.csr_array(array.reshape(-1, size)) for array in (transitions, rewards))
    model = MDP(*flat, np.append(np.full(n_states, 1 / n_states), [0, 0]), terminal=[size - 2, size - 1])
    return Problem("Cases 152x12", model, 0.99, rule=rng.dirichlet(np.full(n_actions, 0.4), size))


def development():
    return [
        Problem("Garnet 20x3", systems.garnet(20, 3), 0.8),
        Problem("Garnet 100x8", systems.garnet(100, 8), 0.98),
        Problem("Garnet 300x4", systems.garnet(300, 4), 0.9),
        Problem("FrozenLake 4x4", _gym("FrozenLake-v1"), 0.95),
        Problem("FrozenLake 6x6", _gym("FrozenLake-v1", desc=generate_random_map(6, 0.9, seed=1)), 0.99),
        cases(),
        Problem("RiverSwim 6x2", systems.river_swim(), 0.8),
        Problem("Taxi", _gym("Taxi-v4"), 0.9),
        Problem("Inventory 41x16", systems.inventory(), 0.8),
    ]
