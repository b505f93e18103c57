"""How steady trees of rules stay, and how soon they follow a change. These are parts of `make studies`."""

import sys
import time

import numpy as np

from benchmarks.report import table
from spdstream import FeatureSPD
from spdstream.data.frame import Frame
from spdstream.learners.features.encode.leaves import rule_shares
from testbed.systems import worlds
from testbed.systems.raw_logs import as_columns, best_tree, exact_table, gap_left, learner_for

WARM_UP, VERSIONS, EVERY = 50_000, 12, 2_500


def versions(learner, batches):
    """After each batch, the policy as the service would make it, with the refits that the service would run."""
    learner.never_wait()
    for batch in batches:
        learner.learn_many(batch)
        for _ in range(2):  # the fit, and then its rules
            while learner.busy:
                learner.poll(), time.sleep(0.02)
            learner.policy(time_limit=0)
        yield learner.policy(time_limit=0)


def steadiness(systems=(worlds.maintenance, worlds.retention, worlds.fishery)):
    rows = []
    for world in (make() for make in systems):
        log = world.log(WARM_UP + VERSIONS * EVERY, 0)
        order = np.random.default_rng(0).permutation(len(log[0]))  # so that the stream is steady from its start
        parts = np.split(order, range(WARM_UP, len(order), EVERY))
        batches = (as_columns(world, [column[part] for column in log]) for part in parts)
        visits = np.bincount(log[5], minlength=world.n) / len(order)
        learner, tables = learner_for(world), []
        for policy in versions(learner, batches):
            tables.append(exact_table(world, policy))
            print(f"{world.name}: {len(policy.states)} rules, change {policy.snapshot.change}", file=sys.stderr)
        changed = np.diff(tables, axis=0).clip(0).sum(axis=2) @ visits
        gaps = f"{world.gap_left(tables[-1]):.3f} / {gap_left(world, best_tree(learner)):.3f}"
        rows.append(
            [world.name.capitalize(), f"{changed.mean():.2%}", f"{np.sum(changed > 0.001)} of {VERSIONS}", gaps]
        )
    table(["System", "Traffic that changes action", "Versions that change", "Gap left: served / made afresh"], rows)


def following():
    for gamma in (0, 0.5):
        follows(gamma)


def follows(gamma, seeds=range(2)):
    """A coupon pays above 30 idle days, and then, from the third batch on, only above 40."""
    idle, lags = np.linspace(0, 60, 601), []
    probes, worth = Frame(("idle", "noise"), np.column_stack([idle, 0 * idle]), {}), (idle - 40) / 10
    for rng in map(np.random.default_rng, seeds):

        def batch(threshold, rng=rng):
            state, coupon = (
                {"idle": rng.uniform(0, 60, EVERY), "noise": rng.normal(size=EVERY)},
                rng.integers(2, size=EVERY),
            )
            reward = coupon * (state["idle"] - threshold) / 10 + rng.normal(size=EVERY)
            after = {name: np.roll(column, 1) for name, column in state.items()}
            ends = np.full(EVERY, not gamma)
            return {"state": state, "action": coupon, "next_state": after, "reward": reward, "done": ends}

        learner = FeatureSPD(gamma, half_life=2 * EVERY)
        made = [(served, best_tree(learner)) for served in versions(learner, map(batch, [30] * 2 + [40] * 8))][2:]
        lags.append(
            [[rule_shares(p, probes, (0, 1))[:, 1] @ worth / worth.clip(0).sum() for p in pair] for pair in made]
        )
    names, shares = ("As served", "Made afresh"), np.mean(lags, axis=0).T
    headers = [f"At γ {gamma}: share of the gain, by version after the change", *map(str, range(1, 9))]
    table(headers, [[name, *(f"{share:.0%}" for share in row)] for name, row in zip(names, shares, strict=True)])
