"""Logs that tempt a wrong number, each on several systems, through the commands. This is a part of `make studies`."""

from benchmarks.report import table
from testbed import confounded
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


def tally(results):
    """None is a run that gave no number."""
    answered = [right for right in results if right is not None]
    silent = f" ({len(results) - len(answered)} without)" * (len(answered) < len(results))
    return f"{sum(answered)} of {len(answered)}{silent}"


def traps(runs=20):
    read = {worlds.retention: "engagement", worlds.maintenance: "vibration", worlds.fishery: "fish"}
    raw = {world.name: (world, field) for make, field in read.items() if (world := make())}
    rare = {"20 actions": (1, 20, 0.003), "10 states and 5 actions": (10, 5, 0.01)}
    panels, trials, groups = confounded.PANELS, confounded.TRIALS, confounded.GROUPS
    studies = [
        ("A bin hides the rule", "It is named", coarse_bin, raw, runs),
        ("The rule read a field outside the state", "It is named", field_left_out, raw, runs),
        ("Rare rewards", "Covered, of those with a number", rare_rewards, rare, 10 * runs),
        ("Three months of customers", "The value within 3%", survivors, BUSINESSES, runs),
        ("Monthly rows on a stream", "None is lost", monthly_rows, BUSINESSES, runs),
        ("`--done` was forgotten", "The rates and the field are named", forgotten_ending, BUSINESSES, runs),
        ("`evaluate` on the training file", "It is noticed", training_file, BUSINESSES, runs),
        ("Epoch seconds as `--step`", "An error names `--time`", epoch_steps, BUSINESSES, runs),
        ("A budget in closed loop", "Spending within 3%", budget, budget_cases(), runs),
        ("The old system chose by the unit", "It is named", confounded.chosen_by_unit, panels, runs),
        ("It chose by the calendar", "It is named", confounded.chosen_by_calendar, panels, runs),
        ("It read a field of the reward", "It is named", confounded.cause_in_reward, trials, runs),
        ("Whole groups were drawn", "`--cluster` is named", confounded.groups_not_declared, groups, runs),
        ("The same, with `--cluster`", "Covered", confounded.groups_declared, groups, 3 * runs),
        ("A feature follows the action", "It is named", confounded.after_the_action, trials, runs),
        ("Tied times", "They are counted", confounded.tied_times, panels, runs),
        ("The old rule is the best", "Beats the log, but no Use", confounded.rule_is_already_best, trials, runs),
        ("A policy leaves the log's range", "Over 40% unseen", confounded.leaves_the_range, confounded.MACHINES, runs),
        ("A clean log of units and weeks", "No warning", confounded.clean_panel, panels, 2 * runs),
        ("A clean trial", "No warning", confounded.clean_trial, trials, runs),
        ("A clean log of raw fields", "No warning", clean_fields, raw, runs),
        ("A clean log of episodes", "No warning", clean_episodes, BUSINESSES, runs),
    ]
    rows = (
        [trap, right, ", ".join(tally([run(case, seed) for seed in range(n)]) for case in cases.values())]
        for trap, right, run, cases, n in studies
    )
    table(["Trap", "Right", "Runs, by system"], rows)
