"""d3rlpy on the systems of worlds.py. It pins old libraries, so it runs in an environment of its own.

Arguments are runs, each as SYSTEM:ROWS:SEED:SETTING. Each prints a line of JSON.
"""

import contextlib
import functools
import json
import sys
import time

import d3rlpy
import numpy as np
import torch

from testbed.systems import worlds

STEPS = 12_000
SETTINGS = {
    "dqn": d3rlpy.algos.DoubleDQNConfig,
    "cql0.1": functools.partial(d3rlpy.algos.DiscreteCQLConfig, alpha=0.1),
    "cql0.01": functools.partial(d3rlpy.algos.DiscreteCQLConfig, alpha=0.01),
}


def encoder(world, fields):
    """Standardized numbers and one-hot categories, as its users would prepare them."""
    numeric = [c for c in range(fields.shape[1]) if c not in world.categories]
    mean, spread = fields[:, numeric].mean(0), fields[:, numeric].std(0)
    levels = {c: np.unique(fields[:, c]) for c in world.categories}
    return lambda x: np.column_stack(
        [(x[:, numeric] - mean) / spread, *(x[:, [c]] == known for c, known in levels.items())]
    ).astype(np.float32)


def trained(episodes, actions, gamma, seed, setting):
    """`episodes` are columns, episode by episode: states, actions, rewards, endings and time-outs."""
    states, action, reward, done, cut = episodes
    data = d3rlpy.dataset.MDPDataset(
        states,
        action,
        reward / (reward.std() or 1.0),
        done,
        cut,
        action_size=actions,
        action_space=d3rlpy.ActionSpace.DISCRETE,
    )
    torch.set_num_threads(1)
    d3rlpy.seed(seed)
    learner = SETTINGS[setting](
        gamma=gamma,
        batch_size=128,
        learning_rate=1e-3,
        target_update_interval=100,
        encoder_factory=d3rlpy.models.VectorEncoderFactory([64, 64]),
    ).create(device="cpu:0")
    learner.fit(data, STEPS, STEPS, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)
    return learner


def run(world, rows, seed, setting):
    fields, action, _, reward, done, _ = world.log(rows, seed)
    began, encode = time.perf_counter(), encoder(world, fields)
    by_unit = np.arange(rows).reshape(-1, rows // world.length).T
    order, cut = by_unit.ravel(), np.isin(np.arange(rows), by_unit[:, -1]) & ~done
    episodes = [column[order] for column in (encode(fields), action, reward, done, cut)]
    learner = trained(episodes, world.m, world.gamma, seed, setting)
    seconds = time.perf_counter() - began
    table = world.policy_table(lambda x: np.eye(world.m)[learner.predict(encode(x))])
    return {"gap": world.gap_left(table), "seconds": seconds}


if __name__ == "__main__":
    made = functools.lru_cache(1)(lambda name: getattr(worlds, name)())
    for key in sys.argv[1:]:
        system, rows, seed, setting = key.split(":")
        with contextlib.redirect_stdout(sys.stderr):
            result = run(made(system), int(rows), int(seed), setting)
        print(json.dumps({"run": key} | result), flush=True)
