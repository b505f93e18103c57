"""Seeded studies on known models: the lift's interval, the gate, budgets and drift."""

import numpy as np

from benchmarks.report import run_parts, table
from benchmarks.studies.budgets import learning_budget, planning, report_intervals
from benchmarks.studies.campaigns import action_parts, meal_kit_shop, money_under_caps, rotating_creatives, weekly_money
from benchmarks.studies.experiment import blind_spots, experiment, gate_faults, harm, intervals, late_money, many_units
from benchmarks.studies.forecast import churn_bias, churn_forecast, forecast
from benchmarks.studies.hidden import (
    hidden_forecasts,
    hidden_state,
    hidden_tables,
    noisy_fields,
    observed,
    other_logs,
    step_count,
)
from benchmarks.studies.live import live_fatigue, live_visits
from benchmarks.studies.rules import following, steadiness
from benchmarks.studies.traps import traps
from spdstream import SPD
from spdstream.forecast.drift import DriftWatch
from spdstream.mdp import systems
from spdstream.mdp.logs import uniform_samples
from testbed.runs import budget_run, change_run, gate_run, indifferent, lift_run, stream
from testbed.systems import problems


def lift():
    rows, everything = [], []
    for problem in [*problems.discounted(), *problems.finite_horizon()[1::2]]:
        for per_pair in (30, 300):
            runs = [lift_run(problem, per_pair, seed) for seed in range(40 if problem.pairs > 2000 else 200)]
            made, runs = len(runs), [run for run in runs if not run[0].problem]
            low, high, unseen, true = np.array([(e.lift_low, e.lift_high, e.unseen_share, t) for e, t in runs]).T
            everything += zip(low <= true, (low <= true) & (true <= high), unseen, strict=True)
            name = problem.name + (f", H {problem.horizon}" if problem.horizon else "")
            shares = (np.mean(low <= true), np.mean((low <= true) & (true <= high)))
            figures = (f"{true.mean():.3g}", f"{np.median(high - low) / 2:.2g}", f"{unseen.mean():.1%}")
            rows.append(
                [
                    name,
                    f"{problem.size(per_pair) // 2:,}",
                    f"{len(runs)} of {made}",
                    *figures,
                    *(f"{s:.1%}" for s in shares),
                ]
            )
    table(
        ["Problem", "Fresh", "Runs with a number", "True lift", "Half-width", "Unseen", "Lower end below", "Covered"],
        rows,
    )
    below, covered, unseen = np.array(everything).T
    print(f"All {len(below)} runs: lower end below in {below.mean():.1%}.", end=" ")
    print(f"The {(unseen < 0.03).sum()} with under 3% unseen: covered in {covered[unseen < 0.03].mean():.1%}.")


def gate():
    rows = []
    cases = {
        "No action is better, 10x3": lambda seed: indifferent(10, 3, seed),
        "No action is better, 50x5": lambda seed: indifferent(50, 5, seed),
        "Garnet 50x5": lambda seed: systems.garnet(50, 5, seed=seed),
    }
    for name, make in cases.items():
        runs = [gate_run(make(seed), seed, cycles=200) for seed in range(400)]
        opened = [when for when, _ in runs if when]
        after = f"{np.median(opened):,.0f}" if opened else ""
        rows.append(
            [name, len(runs), f"{np.mean([looks for _, looks in runs]):.0f}", f"{len(opened) / len(runs):.1%}", after]
        )
    table(["Model", "Runs", "Looks a run", "Opened", "After transitions (median)"], rows)


def budgets():
    orders = np.arange(16.0)
    cases = [
        ("Garnet 50x5", systems.garnet(50, 5), 0.9, np.eye(5)[:3], np.array([0.1, 0.1, 0.1])),
        ("Garnet 200x10", systems.garnet(200, 10), 0.95, np.eye(10)[:3], np.array([0.05, 0.05, 0.05])),
        (
            "Inventory 41x16",
            systems.inventory(),
            0.97,
            np.array([orders > 0, orders, orders > 13]),
            np.array([0.3, 4.0, 0.15]),
        ),
    ]
    rows = []
    for name, model, gamma, costs, limits in cases:
        for size in (1, 3):
            over, lost = np.array([budget_run(model, gamma, costs[:size], limits[:size], seed) for seed in range(20)]).T
            rows.append([name, size, *(f"{share.mean():.2%} / {share.max():.2%}" for share in (over, lost))])
    table(["Problem", "Budgets", "Over the limit, mean / worst of 20", "Value lost, mean / worst of 20"], rows)


def drift():
    rows = []
    for name, uniform in (("Uniformly random", True), ("The rule for the old rewards", False)):
        regret, signal = np.array([change_run(seed, uniform) for seed in range(20)]).T
        counts = (f"{hits.sum()} of 20" for hits in (regret < 0.05, signal < np.inf))
        rows.append([name, f"{regret.mean():.3f} / {regret.max():.3f}", *counts, f"{signal.max():,.0f}"])
    table(["Logged actions", "Regret, mean / worst", "Under 0.05", "Signal", "Latest signal, transitions"], rows)
    rows, cases = [], {problem.name: problem for problem in problems.discounted()}
    for name, uniform, half_life in [
        ("Garnet 50x5", True, 20_000),
        ("Garnet 50x5", False, 20_000),
        ("Garnet 50x5", False, None),
        ("Inventory 41x16", False, 20_000),
        ("FrozenLake 8x8", False, None),
        ("CliffWalking", False, None),
    ]:
        problem, alarms = cases[name], 0
        for seed in range(20):
            rng, learner = np.random.default_rng(seed), SPD(problem.gamma, half_life=half_life)
            log = (
                uniform_samples(problem.model, 10**6, rng)
                if uniform
                else problem.log(problem.logging_rule(rng), 10**6, rng)
            )
            alarms += bool(stream(learner, DriftWatch(learner.prediction_errors), log))
        rows.append([name, "uniform" if uniform else "trajectories", half_life or "none", f"{alarms} of 20"])
    table(["Stationary stream of a million", "Sampling", "Half-life", "Runs with a signal"], rows)


if __name__ == "__main__":
    # These need Vowpal Wabbit, which the tests lack.
    from benchmarks.studies.deciding import churn_loop, closed_loop, exploring, exploring_development
    from benchmarks.studies.first_year import dear_years, first_years

    loops = [closed_loop, churn_loop, exploring, exploring_development, live_visits, live_fatigue, first_years]
    loops += [dear_years, learning_budget, report_intervals, planning]
    guards = [experiment, intervals, harm, blind_spots, late_money, many_units, gate_faults]
    forecasts = [forecast, churn_forecast, churn_bias, traps]
    hidden = [hidden_state, other_logs, hidden_forecasts, hidden_tables, noisy_fields, observed, step_count]
    rules = [steadiness, following, meal_kit_shop, weekly_money, money_under_caps, action_parts, rotating_creatives]
    run_parts(__doc__, [lift, gate, budgets, drift, *forecasts, *hidden, *rules, *loops, *guards])
