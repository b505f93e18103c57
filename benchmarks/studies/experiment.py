"""The experiment and its guards, under scripted effects. These are parts of `make studies`."""

import numpy as np

from benchmarks.report import table
from testbed import experiments, gates
from testbed import ledger_experiments as on_records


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


def counted(results):
    results = list(results)
    return f"{sum(results)} of {len(results)}"


def blind_spots(runs=20):
    def each(run, *arguments, times=1, **options):
        return [run(seed, *arguments, **options) for seed in range(times * runs)]

    def days(run):
        found = each(run)
        return f"halted after {np.median(found):.0f} days, at most {max(found):.0f}"

    def second_client(fault):
        flagged, widened = zip(*each(on_records.with_a_second_client, fault), strict=True)
        return f"flagged in {counted(flagged)}, widened in {counted(widened)}"

    def rows():
        yield "A start at `--rollout 0`", days(on_records.start_at_zero)
        yield "Off and on again", days(on_records.off_and_on_again)
        yield "`rollout 0.9`, no explorers", days(on_records.small_control)
        yield "`rollout 0.9`, no control", f"trouble in {counted(each(on_records.no_control_is_trouble))}"
        yield "A restart with other flags", f"still halted in {counted(each(on_records.halt_outlasts_other_flags))}"
        yield "Two services", f"a false gain in {counted(each(on_records.credited_with_anothers_gain, times=2))}"
        yield "The same with one salt", f"in {counted(each(on_records.credited_with_anothers_gain, True))}"
        yield "A stale client", second_client("stale")
        yield "Another salt", second_client("salt")
        yield "A sound second client", second_client(None)
        lifts, halted = zip(*each(on_records.dated_by_day), strict=True)
        yield "Orders dated by day", f"{min(lifts):.1f} to {max(lifts):.1f}, halted in {counted(halted)}"

    table(["Case", "Result"], rows())


def late_money(runs=20):
    cases = {"It names its decision": {}, "It does not": {"named": False}, "Both arms' action is one": {"action": "a"}}
    rows = (
        [name, counted(on_records.paid_later(seed, **case) for seed in range(runs))] for name, case in cases.items()
    )
    table(["Equal money that comes 14 days later", "Halted"], rows)


def many_units():
    units, halted = on_records.late_harm(0)
    table(["Units compared", "Halted"], [[f"{units:,}", halted]])


def gate_faults(runs=20):
    def opened(run, **case):
        return f"opened in {counted(run(seed, **case) for seed in range(runs))}"

    spending = [gates.spending_behind_a_closed_gate(seed) for seed in range(runs)]
    rows = [
        ["A real gain between the arms", opened(gates.opens_on_arms, effect=2.0)],
        ["No gain, and lost records", opened(gates.opens_on_arms, lost=True)],
        ["A later policy, once the experiment has ended", opened(gates.ended_experiment_proves_a_later_policy)],
        ["A real gain in a random log", opened(gates.opens_on_a_forecast, confounded=False)],
        ["No gain, and a confounded log", opened(gates.opens_on_a_forecast, confounded=True)],
        ["A budget of 10% behind a closed gate", f"{min(spending):.1%} to {max(spending):.1%}"],
    ]
    table(["Case", "Result"], rows)
