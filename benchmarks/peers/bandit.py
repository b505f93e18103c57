"""Vowpal Wabbit's contextual bandits on the systems of worlds.py, with standardized fields."""

import numpy as np
import vowpalwabbit

OFFLINE_SETTINGS = ("--cb_type mtr", "--cb_type dr", "--cb_type mtr -q ss", "--cb_type dr -q ss")
PASSES = 3


def formatter(world, fields):
    """Rows of fields as the features of text examples."""
    mean, spread = fields.mean(0), fields.std(0) + 1e-9
    parts = (f"f{c}={{:.0f}}" if c in world.categories else f"f{c}:{{:.4f}}" for c in range(fields.shape[1]))
    mean[world.categories], spread[world.categories] = 0, 1
    line = "|s " + " ".join(parts)
    return lambda x: [line.format(*row) for row in ((x - mean) / spread).tolist()]


def offline_tables(world, log):
    """Its policy under each setting, given the true propensities."""
    fields, action, _, reward, _, state = log
    text, cost = formatter(world, fields), -(reward - reward.mean()) / (reward.std() or 1)
    labels = zip(action.tolist(), cost.tolist(), world.logging[state, action].tolist(), text(fields), strict=True)
    examples = [f"{a + 1}:{c:.5f}:{p:.5f} {features}" for a, c, p, features in labels]
    questions = text(world.observe(np.arange(world.n), np.random.default_rng(99)))
    for setting in OFFLINE_SETTINGS:
        learner, rng = vowpalwabbit.Workspace(f"--cb {world.m} {setting} --quiet"), np.random.default_rng(0)
        for _ in range(PASSES):
            for place in rng.permutation(len(examples)).tolist():
                learner.learn(examples[place])
        yield np.eye(world.m)[[learner.predict(question) - 1 for question in questions]]
        learner.finish()
