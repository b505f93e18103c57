"""Plays a policy on the systems of hidden.py, for all their units at once."""

import numpy as np

from spdstream import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.leaves import by_action, rule_places
from spdstream.learners.features.encode.memory import advanced
from spdstream.learners.features.encode.sequences import Sequences
from spdstream.policy.memory import size_of
from testbed.systems.hidden import drawn


def actor(world, policy, remembers=False, with_default=False, seed=0):
    """With `with_default`, the hand rule acts wherever the policy claims no evidence, as it does in `decide`."""
    rng, memory, sums = np.random.default_rng(seed), policy.snapshot.memory, None
    remembers = bool(remembers and memory and memory.policy)
    snapshot = policy.remembering.snapshot if remembers else policy.snapshot
    table, proven = by_action(snapshot.states, world.actions), np.array([e.gain is not None for e in snapshot.states])
    read = 0

    def act(x, hidden, steps):
        nonlocal sums, read
        units = len(next(iter(x.values())))
        if not steps or sums is None:
            sums, read = np.zeros((units, size_of(memory) if remembers else 0)), 0
        blank = {"state": x, "next_state": x, "action": np.zeros(units, int), "reward": np.zeros(units)}
        states = _rows(world, blank).state
        if remembers:
            for step in steps[read:]:
                _remembered(world, step, memory, sums)
            states, read = _remembered(world, blank, memory, sums.copy()), len(steps)
        rule = rule_places(snapshot.splits, states)
        return np.where(proven[rule] | (not with_default), drawn(table[rule], rng), world.rule(x))

    return act


def _rows(world, step):
    columns = {role: step[role] for role in ("state", "next_state", "reward")}
    return Dataset.of(to_raw_batch(columns | {"action": np.array(world.actions)[step["action"]]}, Limits()))


def _remembered(world, step, memory, sums):
    each = np.arange(len(sums))
    return advanced(_rows(world, step), Sequences(each, each < 0, each * np.nan), memory, sums, each).state


def table_actor(world, policy, remembers):
    """For a table whose state is the segment. It follows each unit through the public interface."""
    units = []

    def act(x, hidden, steps):
        if not steps:
            units[:] = [policy.follow() for _ in x["segment"]]
        for unit, reward in zip(units, steps[-1]["reward"].tolist() if steps else (), strict=False):
            unit.outcome(reward)
        deciders = zip(units if remembers else [policy] * len(units), x["segment"].tolist(), strict=True)
        return np.array([world.actions.index(one.sample(segment).action) for one, segment in deciders])

    return act
