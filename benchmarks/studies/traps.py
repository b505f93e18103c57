"""Logs that tempt a wrong number, each on several systems, through the commands. This is a part of `make studies`."""

from benchmarks.report import table
from testbed.systems import worlds
from testbed.traps import (
    BUSINESSES,
    budget,
    budget_cases,
    clean_episodes,
    clean_fields,
    coarse_bin,
    epoch_steps,
    field_left_out,
    forgotten_ending,
    monthly_rows,
    rare_rewards,
    survivors,
    training_file,
)


def traps(runs=20):
    read = {worlds.retention: "engagement", worlds.maintenance: "vibration", worlds.fishery: "fish"}
    raw = {world.name: (world, field) for make, field in read.items() if (world := make())}
    rare = {"20 actions": (1, 20, 0.003), "10 states and 5 actions": (10, 5, 0.01)}
    studies = [
        ("A bin hides the rule", "It is named", coarse_bin, raw, runs),
        ("The rule read a field outside the state", "It is named", field_left_out, raw, runs),
        ("Rare rewards", "Covered, or no number", rare_rewards, rare, 10 * runs),
        ("Three months of customers", "The value within 3%", survivors, BUSINESSES, runs),
        ("Monthly rows on a stream", "None is lost", monthly_rows, BUSINESSES, runs),
        ("`--done` was forgotten", "The rates and the field are named", forgotten_ending, BUSINESSES, runs),
        ("`evaluate` on the training file", "It is noticed", training_file, BUSINESSES, runs),
        ("Epoch seconds as `--step`", "An error names `--time`", epoch_steps, BUSINESSES, runs),
        ("A budget in closed loop", "Spending within 3%", budget, budget_cases(), runs),
        ("A clean log of raw fields", "No warning", clean_fields, raw, runs),
        ("A clean log of episodes", "No warning", clean_episodes, BUSINESSES, runs),
    ]
    rows = (
        [trap, right, ", ".join(f"{sum(run(case, seed) for seed in range(n))} of {n}" for case in cases.values())]
        for trap, right, run, cases, n in studies
    )
    table(["Trap", "Right", "Runs, by system"], rows)
