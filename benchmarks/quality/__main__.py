"""Regret of SPD at its defaults beside its peers, from the same logs. Writes the plots in docs/images."""

import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.peers.counted import TUNED, CountedPeers
from benchmarks.quality import customers, features
from benchmarks.report import run_parts, table
from spdstream import SPD
from testbed import baselines
from testbed.harness import largest_difference
from testbed.systems import problems

SEEDS = range(5)
PER_PAIR, IN_THE_TABLE = (10, 30, 100, 300), (30, 300)
FLOOR = 0.002  # added to both sides of a ratio, so that two solved problems tie
IMAGES = Path(__file__).parents[2] / "docs" / "images"
STYLES = {
    "Logging rule": {"color": "#888", "linestyle": ":"},
    "Classic": {"color": "#a86fc9", "marker": "x", "linestyle": "--"},
    "Q-learning": {"color": "#e08a1e", "marker": "s"},
    "Count-and-solve": {"color": "#3a9a5c", "marker": "^"},
    "Best peer": {"color": "#c0392b", "marker": "v"},
    "SPD": {"color": "#2563c9", "marker": "o", "linewidth": 2.5},
}


def logs_of(problem, per_pair):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        rule = problem.logging_rule(rng)
        yield rule, problem.log(rule, problem.size(per_pair), rng)


def geometric_ratio(pairs):
    return np.exp(np.mean([np.log((theirs + FLOOR) / (ours + FLOOR)) for theirs, ours in pairs]))


def measure(problem, per_pair):
    """Mean regrets by method. The classic algorithm is slow on large problems, and gets the first seed only."""
    runs, by_setting, once = [], {name: [] for name in ("Q-learning", *TUNED)}, {}
    for rule, log in logs_of(problem, per_pair):
        runs.append(
            [problem.regret(p) for p in (rule, baselines.count_and_solve(problem, log), baselines.spd(problem, log))]
        )
        counted, steps = CountedPeers(problem, log), range(len(baselines.STEP_SIZES))
        by_setting["Q-learning"].append([problem.regret(baselines.q_learning(problem, log, k)) for k in steps])
        for name, (method, settings) in TUNED.items():
            by_setting[name].append([problem.regret(method(counted, setting)) for setting in settings])
        if not once and per_pair in IN_THE_TABLE:
            once["Classic"] = min(
                problem.regret(baselines.classic(problem, log, reweight)) for reweight in (False, True)
            )
    tuned = {name: np.mean(regrets, axis=0).min() for name, regrets in by_setting.items()}
    means = dict(zip(("Logging rule", "Count-and-solve", "SPD"), np.mean(runs, axis=0), strict=True))
    return means | tuned | once | {"Best peer": min(tuned.values()), "worse": sum(run[2] > run[0] for run in runs)}


def compare(cases, image):
    results = {problem: {size: measure(problem, size) for size in PER_PAIR} for problem in cases}
    methods = ["Classic", "Q-learning", "Count-and-solve", *TUNED, "SPD"]

    def both(by_size, method):
        return " / ".join(f"{abs(by_size[size][method]):.3f}" for size in IN_THE_TABLE)

    table(
        ["Problem", "Transitions", "Logging rule", *methods],
        [
            [
                f"{problem.name}, " + (f"H {problem.horizon}" if problem.horizon else f"γ {problem.gamma}"),
                " / ".join(f"{problem.size(size):,}" for size in IN_THE_TABLE),
                f"{by_size[30]['Logging rule']:.3f}",
                *(both(by_size, method) for method in methods),
            ]
            for problem, by_size in results.items()
        ],
    )
    cells = [by_size[size] for by_size in results.values() for size in IN_THE_TABLE]
    for method in (*methods[:-1], "Best peer"):
        ratio = geometric_ratio((cell[method], cell["SPD"]) for cell in cells)
        print(f"{method}: {ratio:.2f} times SPD's regret (geometric mean)")
    worse = [cell["worse"] for by_size in results.values() for cell in by_size.values()]
    print(f"Runs of any size with SPD worse than the rule: {sum(worse)} of {len(worse) * len(SEEDS)}")
    print(
        "They are:",
        [(p.name, size, c["worse"]) for p, sizes in results.items() for size, c in sizes.items() if c["worse"]],
    )
    plot(results, IMAGES / image)


def plot(results, path):
    rows = len(results) // 4
    figure, axes = plt.subplots(rows, 4, figsize=(12, 2.6 * rows + 0.6), sharey=True, layout="constrained")
    for panel, (problem, by_size) in zip(axes.flat, results.items(), strict=True):
        for method, style in STYLES.items():
            points = [(problem.size(size), cell[method] + FLOOR) for size, cell in by_size.items() if method in cell]
            panel.loglog(*zip(*points, strict=True), label=method, markersize=4, **style)
        panel.set_title(problem.name + (f", H {problem.horizon}" if problem.horizon else ""), fontsize=11)
        sizes = [problem.size(size) for size in (PER_PAIR[0], *IN_THE_TABLE)]
        panel.set_xticks(sizes, [f"{n / 1e6:.2g}M" if n >= 1e6 else f"{n / 1e3:.0f}k" for n in sizes])
        panel.minorticks_off()
        panel.grid(alpha=0.25)
    figure.supxlabel("Transitions in the log", fontsize=11)
    figure.supylabel(f"Regret + {FLOOR} (lower is better)", fontsize=11)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)


def discounted():
    compare(problems.discounted(), "regret.png")


def horizons():
    compare(problems.finite_horizon(), "regret-horizon.png")


def development():
    """Problems outside the benchmark, on which to try any change to the method."""
    cases, cautions = (
        [(problem, size) for problem in problems.development() for size in IN_THE_TABLE],
        (0.5, 0.75, 1, 1.5, 2),
    )
    best = [measure(*case)["Best peer"] for case in cases]

    def regret(case, caution):
        return np.mean([case[0].regret(baselines.spd(case[0], log, caution=caution)) for _, log in logs_of(*case)])

    ratios = [geometric_ratio(zip(best, (regret(case, c) for case in cases), strict=True)) for c in cautions]
    table(["`caution`", *map(str, cautions)], [["The best peer's regret over SPD's", *(f"{r:.2f}" for r in ratios)]])


def along_a_stream(problem, log, sizes):
    """At each size: the regrets of the iterate with no idle steps, the full solve, and Q-learning's step sizes."""
    learner, rows, done = SPD(problem.gamma), zip(*(column.tolist() for column in log.values()), strict=True), 0
    for size in sizes:
        for row in itertools.islice(rows, size - done):
            learner.learn_one(row)
        head, done = {name: column[:size] for name, column in log.items()}, size
        others = [
            baselines.spd(problem, head),
            *(baselines.q_learning(problem, head, k) for k in range(len(baselines.STEP_SIZES))),
        ]
        yield list(map(problem.regret, [learner.policy(time_limit=0), *others]))


def online():
    figure, axes = plt.subplots(2, 4, figsize=(12, 5.8), sharey=True, layout="constrained")
    rows, cells, lengths = [], [], (3, *PER_PAIR)
    for panel, problem in zip(axes.flat, problems.discounted(), strict=True):
        sizes = list(map(problem.size, lengths))
        means = np.mean([list(along_a_stream(problem, log, sizes)) for _, log in logs_of(problem, lengths[-1])], axis=0)
        lines = {"The iterate": means[:, 0], "The full solve": means[:, 1], "Q-learning": means[:, 2:].min(axis=1)}
        for (name, regrets), style in zip(lines.items(), ("Count-and-solve", "SPD", "Q-learning"), strict=True):
            panel.loglog(sizes, regrets + FLOOR, label=name, markersize=4, **STYLES[style])
        panel.set_title(problem.name, fontsize=11), panel.grid(alpha=0.25), panel.minorticks_off()
        shown = list(map(lengths.index, IN_THE_TABLE))
        rows.append([problem.name, *(" / ".join(f"{abs(line[k]):.3f}" for k in shown) for line in lines.values())])
        cells += means[shown, :2].tolist()
    table(["Problem", *lines], rows)
    worst = max(geometric_ratio([cell]) for cell in cells)
    print(f"The iterate's regret is {geometric_ratio(cells):.2f} times the full solve's, and {worst:.2f} at worst.")
    figure.supxlabel("Transitions so far", fontsize=11), figure.supylabel(f"Regret + {FLOOR}", fontsize=11)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(IMAGES / "regret-online.png", dpi=90)


def tiny(runs=3000):
    """A handful of rows is the hardest case for the solve, as the penalties then move as much as the values."""
    unconverged = order_matters = 0
    for rng in map(np.random.default_rng, range(runs)):
        size, gamma = rng.integers(2, 30), float(rng.choice([0.5, 0.9, 0.99, 0.9999]))
        rows = list(
            zip(*rng.integers([[4], [3], [4]], size=(3, size)).tolist(), rng.normal(size=size).tolist(), strict=True)
        )
        together, backwards = SPD(gamma), SPD(gamma)
        together.learn_many(rows), list(map(backwards.learn_one, rows[::-1]))
        policies = together.policy(), backwards.policy()
        unconverged += not all(policy.converged for policy in policies)
        order_matters += largest_difference(*policies) > 1e-4
    print(f"Of {runs:,} tiny logs, {unconverged} did not converge, and in {order_matters} the rows' order mattered.")


if __name__ == "__main__":
    run_parts(__doc__, [discounted, horizons, online, development, tiny, *features.PARTS, *customers.PARTS])
