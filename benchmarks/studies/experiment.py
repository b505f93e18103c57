"""The experiment and its off switch, on simulated subscribers. These are parts of `make studies`."""

import numpy as np

from benchmarks.report import table
from testbed.subscribers import always_covered, until_halted


def experiment(runs=400):
    rows = []
    for name, lift, changes in (
        ("No difference", 0, None),
        ("Bills a third higher, shares changing", 1 / 3, {30: 0.4, 60: 0.7}),
    ):
        missed = sum(not always_covered(seed, lift, changes=changes) for seed in range(runs))
        rows.append([name, runs, f"{missed / runs:.1%}"])
    table(["Truth", "Runs", "Missed it at any of 100 looks"], rows)


def harm(runs=200):
    halted = [found for seed in range(runs) if (found := until_halted(seed))]
    looks, cost, units = np.median(halted, axis=0)
    print(f"Switched off in {len(halted)} of {runs} runs.")
    print(f"The median took {looks:.0f} steps, and cost {cost:.1f} for each of {units:.0f} learned units.")
