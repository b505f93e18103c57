"""Many copies of a known system, run side by side under a rule."""

import numpy as np

from spdstream.mdp.logs import Log, draw_actions
from spdstream.mdp.model import MDP


def with_experiments(table: np.ndarray, share: float) -> np.ndarray:
    """Probabilities `[state, action]` with `share` of a uniform choice mixed in."""
    return (1 - share) * table + share / table.shape[-1]


def reorder_rule(shop: MDP) -> np.ndarray:
    """A plausible but mediocre way to run `systems.inventory`: order 7 whenever fewer than 12 are left."""
    return shop.table(np.where(np.arange(shop.n_states) < 12, 7, 0))[0]


class Fleet:
    """Now and then a copy starts afresh, as a new shop or machine would."""

    def __init__(self, model: MDP, copies: int, rng: np.random.Generator, restarts: float = 0.005) -> None:
        self._model, self._rng, self._restarts = model, rng, restarts
        self._states = rng.choice(model.n_states, copies, p=model.start)

    def step(self, table: np.ndarray) -> Log:
        model, rng, states = self._model, self._rng, self._states
        actions = draw_actions(table, states, rng)
        following, rewards = model.sample(states, actions, rng)
        done = model.terminal[following]
        fresh = rng.choice(model.n_states, len(states), p=model.start)
        self._states = np.where(done | (rng.random(len(states)) < self._restarts), fresh, following)
        return {"state": states, "action": actions, "next_state": following, "reward": rewards, "done": done}
