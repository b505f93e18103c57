"""FeatureSPD and d3rlpy on other people's simulators. `make quality ARGS=outside` runs this in its own environment.

Arguments are runs, each as SIMULATOR:SEED:METHOD, where the method is `ours` or a setting of d3rlpy. Each prints a line
of JSON with mean returns.
"""

import contextlib
import functools
import json
import random
import sys

import numpy as np

from benchmarks.peers.simulators import SIMULATORS

ROWS = 20_000


@functools.lru_cache(1)
def prepared(name, seed):
    simulator = SIMULATORS[name]()
    return simulator, simulator.log(ROWS, seed), simulator.returns(simulator.rule)


def ours(simulator, log, of_rule, seed):
    from spdstream import FeatureSPD

    learner = FeatureSPD(simulator.gamma, seed=seed)
    learner.learn_many([row[:5] for row in log])
    policy, rng, unproven = learner.policy(), random.Random(seed), []

    def with_default(state):
        unproven.append(policy.entry(state).gain is None)
        return simulator.rule(state) if unproven[-1] else policy.sample(state).action

    def as_logged(state):
        return rng.choice(simulator.actions) if rng.random() < 0.2 else simulator.rule(state)

    defaulted = simulator.returns(with_default)
    return {
        "name": simulator.name,
        "rule": of_rule.mean(),
        "log": simulator.returns(as_logged).mean(),
        "return": simulator.returns(lambda state: policy.sample(state).action).mean(),
        "with_default": defaulted.mean(),
        "error": (defaulted - of_rule).std(ddof=1) / len(of_rule) ** 0.5,
        "unproven": np.mean(unproven),
    }


def peer(simulator, log, seed, setting):
    from benchmarks.peers import deep

    states, actions, _, reward, done, timed_out = zip(*log, strict=True)
    fields = np.array([list(state.values()) for state in states])
    mean, spread = fields.mean(axis=0), fields.std(axis=0) + 1e-9

    def scaled(rows):
        return ((np.array(rows) - mean) / spread).astype(np.float32)

    action, done = np.array(list(map(simulator.actions.index, actions))), np.array(done)
    cut = (np.array(timed_out) | (np.arange(len(log)) == len(log) - 1)) & ~done
    episodes = scaled(fields), action, np.array(reward), done, cut
    learner = deep.trained(episodes, len(simulator.actions), simulator.gamma, seed, setting)
    returns = simulator.returns(lambda state: simulator.actions[learner.predict(scaled([list(state.values())]))[0]])
    return {"return": returns.mean()}


if __name__ == "__main__":
    for key in sys.argv[1:]:
        name, seed, method = key.split(":")
        with contextlib.redirect_stdout(sys.stderr):
            simulator, log, of_rule = prepared(name, int(seed))
            if method == "ours":
                result = ours(simulator, log, of_rule, int(seed))
            else:
                result = peer(simulator, log, int(seed), method)
        print(json.dumps({"run": key} | result), flush=True)
