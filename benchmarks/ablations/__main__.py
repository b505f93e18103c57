"""Leaves each addition of the learner for raw fields out in turn, on paired logs, and prints what that costs.

Finished runs are kept in .cache/ablations, under the name that --runs gives. Use a new name after changing the learner.
"""

import argparse
import math
from dataclasses import fields

import numpy as np

from benchmarks.ablations import systems
from benchmarks.ablations.runs import RELEASE, Case, Runs
from benchmarks.report import table
from spdstream.learners.features.config import DEFAULT

FLOOR = 0.05  # added to both gaps of a ratio, so that two solved systems tie
_OF_STREAMS = ("thinning", "carry_over", "hysteresis")  # one fit of a plain log does not use these
ADDITIONS = [f.name for f in fields(DEFAULT) if getattr(DEFAULT, f.name) is True and f.name not in _OF_STREAMS]
_NEEDS = {"narrow_edges": "edge_caution", "steadying": "ridge_retries"}
_OF_ONE_STEP = ("boosting", "variance_scaling")
# No addition was written for these, and none of its constants was chosen on them.
INDEPENDENT = {"collections", "servers", "promotions", "zipkin", "goodwill", "Bidding", "Recommending", "Restocking"}
INDEPENDENT |= {"retention_once", "maintenance_once", "markdown_once", *(f"powers_{k}" for k in range(2, 9))}


def ratio(pairs):
    """The geometric mean of the second gap over the first, with two standard errors either way."""
    logs = np.diff(np.log(np.clip(pairs, 0, None) + FLOOR)).ravel() if pairs else []
    if len(logs) < 3:
        return " / ".join(f"{math.exp(one):.2f}" for one in logs)
    error = 2 * np.std(logs, ddof=1) / len(logs) ** 0.5
    return "{:.2f} ({:.2f} to {:.2f})".format(*np.exp(np.mean(logs) + np.array([0, -error, error])))


def compared(name, gaps):
    """`gaps` maps a case to two gaps left. The second is the variant's, or that without an addition."""
    independent = [pair for case, pair in gaps.items() if case.system in INDEPENDENT]
    harmed = sorted({case.system for case, (usual, other) in gaps.items() if usual <= 1 < other})
    return [name, len(gaps), ratio(list(gaps.values())), ratio(independent), ", ".join(harmed)]


def simulated(runs, cases, variants):
    """`variants` maps a name to a variant. One that leaves out an idle addition is not run."""
    gaps = {name: {} for name in variants}
    for case in cases:
        usual = runs(case)
        for name, variant in variants.items():
            if name not in usual["idle"]:
                gaps[name][case] = usual["gap"], runs(case, variant)["gap"]
    headers = ["Variant", "Pairs", "Gap left, over the default's", "On independent systems", "Worse than its log"]
    table(headers, [compared(name, found) for name, found in gaps.items()])


def added_back(runs, cases):
    """Two guards can each hide the other. So all additions are left out, and each is put back alone."""

    def only(*names):
        return ",".join(f"{name}=False" for name in ADDITIONS if name not in names)

    gaps = {name: {} for name in ("all", *ADDITIONS)}
    for case in cases:
        usual, core = runs(case), runs(case, only())["gap"]
        gaps["all"][case] = usual["gap"], core
        for name in ADDITIONS:
            if name not in usual["idle"]:
                gaps[name][case] = runs(case, only(name, _NEEDS.get(name)))["gap"], core
    headers = ["Put back", "Pairs", "The core's gap left, over that", "On independent systems", "Saved from harm"]
    table(headers, [compared(name, found) for name, found in gaps.items()])


def trials(runs, variants):
    """The gain from targeting alone, in hundredths of the rewards' standard deviation."""

    def gains(variant):
        cases = ([Case(name, 0, split) for split in range(5)] for name in systems.REAL)
        return np.array([[10 * (1 - runs(case, variant)["gap"]) for case in splits] for splits in cases])

    found = {name: gains(variant) for name, variant in ({"The default": ""} | variants).items()}
    rows = [[name, *(f"{gain:.1f}" for gain in (*own.mean(axis=1), own.mean()))] for name, own in found.items()]
    table(["Variant", *systems.REAL, "Mean"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "variants", nargs="*", help=f"such as rounds=5,pace=0.5, or {RELEASE}; by default each addition"
    )
    parser.add_argument("--added-back", action="store_true", help="leave all out, and put each back alone")
    parser.add_argument("--systems", nargs="+", default=[*systems.SIMULATED, "trials"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[2, 3])
    parser.add_argument("--rows", type=int, help="of each log")
    parser.add_argument("--runs", default="runs")
    parser.add_argument("--seconds", type=float, default=math.inf, help="stop after so long; the next call goes on")
    options = parser.parse_args()
    runs, names = Runs(options.runs, options.seconds), [name for name in options.systems if name != "trials"]
    cases = [Case(name, options.rows or systems.usual_rows(name), seed) for seed in options.seeds for name in names]
    chosen = {variant: variant for variant in options.variants}
    try:
        if options.added_back:
            return added_back(runs, cases)
        if cases:
            simulated(runs, cases, chosen or {name: f"{name}=False" for name in ADDITIONS})
        if "trials" in options.systems:
            trials(runs, chosen or {name: f"{name}=False" for name in _OF_ONE_STEP})
    except TimeoutError:
        parser.exit(3, "Stopped before the last run.\n")


if __name__ == "__main__":
    main()
