"""Draws the paper's samples: a uniform state and action, and what the oracle answers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spdstream.mdp.gym import from_gymnasium
from spdstream.mdp.logs import uniform_samples
from spdstream.mdp.model import MDP

_CHUNK = 1 << 16


def sampled(oracle: Any, n_states: int, n_actions: int, samples: int, rng: np.random.Generator) -> Iterator[Any]:
    """Batches of samples from a function `(state, action) -> (next_state, reward)`, a model or an environment."""
    model = None if callable(oracle) else oracle if isinstance(oracle, MDP) else from_gymnasium(oracle)
    if model is not None and (model.n_states, model.n_actions) != (n_states, n_actions):
        raise ValueError(
            f"the oracle has {model.n_states} states and {model.n_actions} actions; "
            f"the learner has {n_states} and {n_actions}"
        )
    for first in range(0, samples, _CHUNK):
        size = min(_CHUNK, samples - first)
        if model is not None:
            yield uniform_samples(model, size, rng)
        else:
            pairs = rng.integers((n_states, n_actions), size=(size, 2)).tolist()
            yield [(state, action, *oracle(state, action)) for state, action in pairs]
