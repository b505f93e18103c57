"""FeatureSPD at its defaults beside its peers, on the systems of worlds.py. These are parts of `make quality`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.peers import bandit
from benchmarks.report import table
from testbed.systems import further_worlds, worlds
from testbed.systems.raw_logs import as_columns, best_tree, gap_left, geometric_mean, learned

SEEDS, SIZES = range(3), (10_000, 100_000)
SETTINGS = ("dqn", "cql0.1", "cql0.01")
CACHE = Path(__file__).parents[2] / ".cache"


def runs_in(environment, module, keys):
    """Each takes most of a minute, so finished ones are kept in .cache/*-runs.jsonl. Delete that to run anew."""
    path = CACHE / f"{environment}-runs.jsonl"

    def kept():
        return {run["run"]: run for run in map(json.loads, path.read_text().splitlines() if path.exists() else [])}

    if missing := [key for key in keys if key not in kept()]:
        with path.open("a") as file:
            command = [CACHE / environment / "bin/python", "-m", module, *missing]
            subprocess.run(command, stdout=file, check=True)
    return kept()


def measure(world, size, seed):
    """The gap left by default and with the best tree of any size, and the default's number of rules."""
    learner = learned(world, world.log(size, seed))
    policy = learner.policy()
    found = gap_left(world, policy), gap_left(world, best_tree(learner)), len(policy.states)
    print(world.name, size, seed, *np.round(found, 3), file=sys.stderr, flush=True)
    return found


def pair(values, digits=2):
    return " / ".join(f"{value:.{digits}f}" for value in values)


def compared(makers):
    rows, means = [], []
    for world in (make() for make in makers):
        runs = np.array([[measure(world, size, seed) for seed in SEEDS] for size in SIZES])
        means.append(runs.mean(axis=1).T)
        cells = [pair(means[-1][0]), f"{runs[..., 0].max():.2f}", pair(means[-1][2], 0), pair(means[-1][1])]
        rows.append([world.name.capitalize(), f"{world.gap_left(world.hand_rule):.2f}", *cells])
    default, best = (f"{geometric_mean(np.array(means)[:, column]):.3f}" for column in (0, 1))
    headers = ["System", "Hand rule", "FeatureSPD", "Worst run", "Rules", "With the best tree"]
    table(headers, [*rows, ["Geometric mean", "", default, "", "", best]])


def features():
    compared(worlds.published())


def further():
    compared(further_worlds.written_later())


def deep_peer():
    """d3rlpy on the logs of `features`, with its best setting for each system and size."""
    names = [make.__name__ for make in worlds.published()]
    keys = [f"{m}:{n}:{seed}:{setting}" for m in names for n in SIZES for seed in SEEDS for setting in SETTINGS]
    runs = runs_in("d3rlpy", "benchmarks.peers.deep", keys)
    gaps = np.reshape([runs[key]["gap"] for key in keys], (len(names), len(SIZES), len(SEEDS), -1))
    best = gaps.mean(axis=2).min(axis=2)
    rows = [*zip(names, map(pair, best), strict=True), ["Geometric mean", f"{geometric_mean(best):.3f}"]]
    table(["System", "d3rlpy, best of three"], rows)


def hand_rule():
    rows = []
    for world in (make() for make in worlds.published()):
        policies = [learned(world, world.log(size, seed, world.hand_rule)).policy() for size in SIZES for seed in SEEDS]
        loss = max(gap_left(world, policy) for policy in policies) - world.gap_left(world.hand_rule)
        said = sum(any("almost no evidence" in note for note in policy.snapshot.notes) for policy in policies)
        rows.append([world.name.capitalize(), f"{loss:+.3f}", f"{said} of {len(policies)}"])
    table(["System", "Worst gap left, less the rule's", "Says that there is no evidence"], rows)


def streaming():
    rows, gaps = [], []
    for world in (make() for make in worlds.published()):
        for seed in SEEDS:
            learner = learned(world, world.log(10_000, seed), sample_size=10_000)
            alone = gap_left(world, learner.policy())
            for part in range(11):
                learner.learn_many(as_columns(world, world.log(90_000, 1000 + 100 * seed + part)))
                learner.catch_up()
            gaps.append((alone, gap_left(world, learner.policy())))
        rows.append([world.name.capitalize(), *(f"{gap:.3f}" for gap in np.mean(gaps[-len(SEEDS) :], axis=0))])
    table(["System", "The first 10,000 alone", "After a million"], rows)
    print(f"Ratio of geometric means: {geometric_mean([after / alone for alone, after in gaps]):.2f}")


def one_step():
    """Each system's first reward alone. Regret is over that of the logging rule."""
    rows, cells = [], []
    for world in (make().one_step() for make in worlds.published() if make is not worlds.hill_car):
        for size in (3_000, 30_000):
            logs = [world.log(size, seed) for seed in SEEDS]
            peer = np.mean([[world.gap_left(t) for t in bandit.offline_tables(world, log)] for log in logs], axis=0)
            cells.append((peer.min(), np.mean([gap_left(world, learned(world, log).policy()) for log in logs])))
        rows.append(
            [
                world.name.capitalize(),
                *(" / ".join(f"{gap:.3f}" for gap in gaps) for gaps in zip(*cells[-2:], strict=True)),
            ]
        )
    means = ["Geometric mean", *(f"{geometric_mean(column):.3f}" for column in zip(*cells, strict=True))]
    table(["System", "Vowpal Wabbit, best of four", "FeatureSPD"], [*rows, means])


def outside():
    rows = []
    for name in ("LostSales", "Bidding", "Recommending", "Lander", "Fishing", "Restocking"):
        own = [f"{name}:{seed}:ours" for seed in SEEDS]
        peers = [[f"{name}:{seed}:{setting}" for seed in SEEDS] for setting in SETTINGS]
        runs = runs_in("outside", "benchmarks.quality.outside", [*own, *np.transpose(peers).ravel().tolist()])
        ours = {column: np.array([runs[key][column] for key in own]) for column in runs[own[0]]}
        figures = [ours[column].mean() for column in ("log", "rule", "return")]
        peer = max(np.mean([runs[key]["return"] for key in keys]) for keys in peers)
        figures += [ours["return"].min(), ours["with_default"].mean(), peer]
        rows.append([ours["name"][0], *(f"{figure:.3g}" for figure in figures)])
    table(["Simulator", "Log", "Hand rule", "FeatureSPD", "Worst", "With a default", "d3rlpy, best of three"], rows)


PARTS = [features, deep_peer, outside, further, hand_rule, streaming, one_step]
