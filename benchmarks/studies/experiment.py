"""The experiment and its guards, under scripted effects. These are parts of `make studies`."""

import numpy as np

from benchmarks.report import table
from testbed import experiments


def experiment(runs=400):
    alarms = np.array([experiments.no_difference(seed) for seed in range(runs)])
    rows = [
        [name, f"{column.sum()} of {runs}"] for name, column in zip(experiments.Alarms._fields, alarms.T, strict=True)
    ]
    table(
        ["No true difference, read daily for a year", "Runs"], [*rows, ["any", f"{alarms.any(axis=1).sum()} of {runs}"]]
    )


def intervals(runs=200):
    rows = [
        [
            f"The rate is covered at all 12 weekly looks, {name}",
            sum(experiments.rate_covers(seed, stores) for seed in range(runs)),
        ]
        for name, stores in (("3,000 customers", False), ("20 stores an arm", True))
    ]
    width = np.mean([experiments.width_with_history(seed) for seed in range(20)])
    table(["Interval", f"Of {runs} runs"], [*rows, ["Width with earlier rewards, over that without", f"{width:.2f}"]])


def harm(runs=20):
    def days(run, **options):
        found = np.array([run(seed, **options)[0] or np.inf for seed in range(runs)])
        return f"{np.median(found):.0f} days, at most {found.max():.0f}"

    stores = [experiments.losing_stores(seed, 0.1) for seed in range(runs)]
    widened, rates = zip(*(experiments.brought_forward(seed) for seed in range(2 * runs)), strict=True)
    total, verdict, wider = np.sum([experiments.rare_loss(seed) for seed in range(100)], axis=0)
    named = sum(bool(day) or trial.result.guard != "armed" for day, trial in stores)
    rows = [
        ["A fifth of revenue is lost from the start", days(experiments.days_to_halt)],
        ["The same after 180 good days", days(experiments.days_to_halt, good_days=180)],
        ["The same from the start, with one reward of 1e9", days(experiments.days_to_halt, wild=1e9)],
        ["Explorers lose half their revenue", days(experiments.losing_explorers)],
        ["One-off visitors lose 20 each, after 200 neutral days", days(experiments.losing_visitors)],
        ["20 of 40 stores lose half", days(experiments.losing_stores, share=0.5)],
        ["4 of 40 stores lose half", f"halted, or the guard says why not, in {named} of {runs}"],
        [
            "Purchases only come forward",
            f"widened in {sum(widened)} of {2 * runs}; rate {min(rates):.1f} to {max(rates):.1f}",
        ],
        ["A second experiment", f"a false gain in {sum(map(experiments.carried_over, range(2 * runs)))} of {2 * runs}"],
        [
            "Rare large losses",
            f"of 100, the total was above 0 in {total}, the verdict in {verdict}, widened in {wider}",
        ],
    ]
    table(["Case", "Result"], rows)
