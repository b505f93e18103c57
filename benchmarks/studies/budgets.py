"""The learning budget, the report and the plan, on scripted years. These are parts of `make studies`."""

from functools import partial

import numpy as np

from benchmarks.report import table
from testbed import budgets


def learning_budget(runs=20):
    cases = {f"Explorers lose {loss:.0%}": partial(budgets.dear_year, loss=loss) for loss in (0, 0.04, 0.08, 0.2, 0.6)}
    cases["They lose 20%, four weeks later"] = partial(budgets.dear_year, loss=0.2, delay=28)
    cases["They lose 6%, of 9,000 units"] = partial(budgets.dear_year, loss=0.06, units=9000)
    cases["The learned arm loses 40%"] = partial(budgets.dear_year, loss=0.08, policy_loss=0.4)
    cases["Purchases only come forward"] = budgets.borrowed_year
    lines = []
    for name, year in cases.items():
        used, share, *_ = np.array([year(seed) for seed in range(runs)]).T
        lines.append([name, f"{share.mean():.0%}", f"{used.mean():.0%}", f"{np.sum(used > 1)} of {runs}"])
    table(["Case", "Explorers, on average", "Budget used", "Over the budget"], lines)


def report_intervals(runs=400):
    print(
        f"The interval of what was earned held the truth in {sum(map(budgets.report_covers, range(runs)))} of {runs}."
    )
    covered = np.concatenate([budgets.effects_cover(seed) for seed in range(runs // 2)])
    print(f"Those of the actions' effects did in {covered.sum()} of {len(covered)}.")


def planning(runs=101):
    lines = []
    for case in ((20_000, 0.1, 0.1, 0), (20_000, 0.05, 0.45, 0), (5000, 0.1, 0.25, 0), (20_000, 0.1, 0.25, 0.7)):
        weeks = np.median([budgets.weeks_to_prove(seed, *case, most=60) for seed in range(runs)])
        units, gain, share, drift = case
        about = [f"{units:,}{', whose habits drift' * bool(drift)}", f"{gain:.0%}", f"{share:.0%}"]
        lines.append([*about, budgets.planned_weeks(0, *case), weeks])
    table(["Customers", "Gain", "Learned", "Planned weeks", "The experiments' median"], lines)
