"""FeatureSPD at its defaults beside its peers, on the systems of worlds.py. These are parts of `make quality`."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.peers import bandit
from benchmarks.report import table
from testbed.systems import further_worlds, worlds
from testbed.systems.raw_logs import as_columns, gap_left, geometric_mean, learned, with_settings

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
            subprocess.run(command, stdout=file, stderr=subprocess.DEVNULL, check=True)
    return kept()


def measure(world, size, seed):
    """The gap left with 512 and 16 rules, and the processor seconds that the first took."""
    log, began = world.log(size, seed), time.process_time()
    learner = learned(world, log)
    policy, seconds = learner.policy(), time.process_time() - began
    return gap_left(world, policy), gap_left(world, with_settings(learner, max_rules=16).policy()), seconds


def pair(values):
    return " / ".join(f"{value:.2f}" for value in values)


def features():
    makers = worlds.published()
    systems = [make() for make in makers]
    ours = np.array([[[measure(world, size, seed) for seed in SEEDS] for size in SIZES] for world in systems])
    keys = [
        f"{m.__name__}:{n}:{seed}:{setting}" for m in makers for n in SIZES for seed in SEEDS for setting in SETTINGS
    ]
    print("Gaps left by system, size and seed:", ours[..., 0].round(2).tolist(), file=sys.stderr, flush=True)
    runs = runs_in("d3rlpy", "benchmarks.peers.deep", keys)
    peer = np.array([(runs[key]["gap"], runs[key]["seconds"]) for key in keys]).reshape(*ours.shape[:3], -1, 2)
    columns = [peer[..., 0].mean(axis=2).min(axis=2), ours[..., 0].mean(axis=2), ours[..., 1].mean(axis=2)]
    rows = [
        [world.name.capitalize(), f"{world.gap_left(world.hand_rule):.2f}", *(pair(column[k]) for column in columns)]
        for k, world in enumerate(systems)
    ]
    means = ["Geometric mean", "", *(f"{geometric_mean(column):.3f}" for column in columns)]
    table(["System", "Hand rule", "d3rlpy, best of three", "FeatureSPD", "With 16 rules"], [*rows, means])
    print(f"Worst single run: {ours[..., 0].max():.2f}, and with 16 rules {ours[..., 1].max():.2f}")
    own, theirs = ours[:, 1, :, 2], peer[:, 1, ..., 1]
    print(f"Seconds to fit 100,000 rows: {own.mean():.0f}, at most {own.max():.0f}; d3rlpy {theirs.mean():.0f}")


def further():
    rows = []
    for world in (make() for make in further_worlds.written_later()):
        gaps = np.array([[measure(world, size, seed)[:2] for seed in SEEDS] for size in SIZES])
        hand = f"{world.gap_left(world.hand_rule):.2f}"
        rows.append([world.name.capitalize(), hand, *map(pair, gaps.mean(axis=1).T), f"{gaps[..., 0].max():.2f}"])
    table(["System", "Hand rule", "FeatureSPD", "With 16 rules", "Worst run"], rows)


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
        keys = [[f"{name}:{seed}:{method}" for method in ("ours", *SETTINGS)] for seed in SEEDS]
        runs = runs_in("outside", "benchmarks.quality.outside", np.ravel(keys).tolist())
        ours = [runs[by_method[0]] for by_method in keys]
        means = [np.mean([run[column] for run in ours]) for column in ("log", "rule", "return", "with_default")]
        peer = np.mean([[runs[key]["return"] for key in by_method[1:]] for by_method in keys], axis=0).max()
        unproven = np.mean([run["unproven"] for run in ours])
        rows.append([ours[0]["name"], *(f"{mean:.4g}" for mean in (*means, peer)), f"{unproven:.1%}"])
    headers = [
        "Simulator",
        "Log",
        "Hand rule",
        "FeatureSPD",
        "With a default",
        "d3rlpy, best of three",
        "Default taken",
    ]
    table(headers, rows)


PARTS = [features, outside, further, hand_rule, streaming, one_step]
