"""Passes the systems of worlds.py to FeatureSPD as a user would, and scores its policies."""

from dataclasses import replace

import numpy as np

from spdstream import FeatureSPD
from spdstream.data.frame import Frame
from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.encode.leaves import rule_places
from testbed.systems.continuous import Played


def action_labels(world):
    """Quantities are numbers, and other actions are texts."""
    return list(range(world.m)) if world.ordered else [f"action {k:02}" for k in range(world.m)]


def categories(world):
    return [world.columns[place] for place in world.categories]


def as_columns(world, log):
    fields, action, following, reward, done = log[:5]
    state, next_state = (dict(zip(world.columns, x.T, strict=True)) for x in (fields, following))
    actions = np.array(action_labels(world))[action]
    return {"state": state, "action": actions, "next_state": next_state, "reward": reward, "done": done}


def learner_for(world, **settings):
    return FeatureSPD(world.gamma, categories(world), **settings)


def learned(world, log, **settings):
    learner = learner_for(world, **settings)
    learner.learn_many(as_columns(world, log))
    return learner


def with_settings(learner, **settings):
    """The same fit under settings that only shape the rules."""
    other = learner.clone(settings)
    other.restore(learner.dump())
    return other


def configured(**changes):
    """`FeatureSPD` under other constants or switches."""
    return type("Configured", (FeatureSPD,), {"_config": replace(DEFAULT, **changes)})


def distilled_anew(learner, **changes):
    """A learner with the same fit, under other constants or switches for its rules."""
    other = configured(**changes)(**learner._get_params())
    other.restore(learner.dump() | {"policy": None})
    return other


def best_tree(learner):
    """From the same fit: the best tree of up to `max_rules`, made afresh."""
    return distilled_anew(learner, regret_allowance=0.0, one_step_allowance=0.0).policy(time_limit=3600)


def by_rule(world, policy, column="probabilities"):
    table, labels = np.zeros((len(policy.snapshot.states), world.m)), action_labels(world)
    for row, entry in zip(table, policy.snapshot.states, strict=True):
        row[list(map(labels.index, entry.actions))] = getattr(entry, column)
    return table


def rules_of(world, policy, fields):
    return rule_places(policy.snapshot.splits, Frame(tuple(world.columns), fields, {}))


def from_rules(world, policy):
    """The policy as a function from rows of fields to rows of probabilities."""
    table = by_rule(world, policy)
    return lambda fields: table[rules_of(world, policy, fields)]


def exact_table(world, policy):
    return world.policy_table(from_rules(world, policy))


def gap_left(world, policy):
    scored = from_rules if isinstance(world, Played) else exact_table
    return float(world.gap_left(scored(world, policy)))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(np.maximum(values, 1e-3)))))
