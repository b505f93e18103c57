"""The commands that put a policy or a job to use elsewhere."""

from pathlib import Path

import click

from spdstream.cli import settings
from spdstream.cli.interface.group import cli, json_flag, until_signalled
from spdstream.cli.options import with_settings


@cli.command()
@click.argument("policy", type=Path)
@click.option("--state", help="Show every action of one state: its label, or its fields as JSON.")
@click.option("--period", type=click.IntRange(0), help="Under a horizon, show only this period.")
@click.option("--differs", is_flag=True, help="Show only states where the policy departs from the log.")
@click.option("--memory", is_flag=True, help="Show the rules that read each unit's past.")
@click.option("--csv", "as_csv", is_flag=True, help="Write CSV that is safe to open in a spreadsheet.")
@click.option("--sql", "as_sql", is_flag=True, help="Write the likeliest action as a SQL CASE expression.")
@click.option("--dialect", help="For --sql: postgres, mysql, mariadb, sqlite, duckdb, spark, databricks or bigquery.")
@json_flag
def show(
    policy: Path,
    state: str | None,
    period: int | None,
    differs: bool,
    memory: bool,
    as_csv: bool,
    as_sql: bool,
    dialect: str | None,
    as_json: bool,
) -> None:
    """Print a policy as a table or as rules."""
    from spdstream.cli.commands.show import run_show

    form = "sql" if as_sql or dialect else "json" if as_json else "csv" if as_csv else "table"
    run_show(policy, state, period, differs, form, dialect, memory)


@cli.command()
@click.argument("policy", type=Path)
@click.argument("file")
@click.option("-o", "--output", default="-", metavar="PATH", help="Where the rows go; by default standard output.")
@click.option("--best", is_flag=True, help="Take the likeliest action, rather than draw one.")
@click.option("--seed", type=click.IntRange(0), help="Makes the draws repeatable.")
@with_settings(settings.Act, hidden=["max_request_bytes", "max_states", "max_actions", "max_reward", "skip_bad_rows"])
def act(given: settings.Act, policy: Path, file: str, output: str, best: bool, seed: int | None) -> None:
    """Add an action and its probability to each row of a file. It records nothing: see `decide`."""
    from spdstream.cli.commands.act import run_act

    run_act(given, policy, file, output, best, seed)


_UNUSED = ["max_request_bytes", "max_states", "max_actions", "skip_bad_rows"]


@cli.command()
@click.argument("file")
@click.option("-o", "--output", required=True, metavar="PATH", help="A .parquet, .csv, .tsv, .jsonl or .json file.")
@click.option(
    "--at",
    metavar="TIME",
    help="The decisions' time. With the unit, it makes their ids; by default now, and today's date.",
)
@json_flag
@with_settings(settings.Decide, hidden=[*_UNUSED, "max_reward"])
def decide(given: settings.Decide, file: str, output: str, at: str | None, as_json: bool) -> None:
    """Decide for each row of a file, record that, and write a file for the sender."""
    from spdstream.cli.commands.decide import run_decide

    run_decide(given, file, output, at, as_json)


@cli.command()
@click.argument("file")
@click.option("--as", "kind", required=True, type=click.Choice(["outcomes", "decisions"]), help="What its rows are.")
@json_flag
@with_settings(settings.Load, hidden=_UNUSED)
def load(given: settings.Load, file: str, kind: str, as_json: bool) -> None:
    """Send a file of orders, or of old decisions, to a running learner."""
    from spdstream.cli.commands.load import run_load

    run_load(given, file, kind, as_json)


@cli.command()
@click.argument("file")
@json_flag
@with_settings(settings.Plan, hidden=_UNUSED)
def plan(given: settings.Plan, file: str, as_json: bool) -> None:
    """From past orders, say how many weeks a gain would take to prove."""
    from spdstream.cli.commands.plan import run_plan

    run_plan(given, file, as_json)


@cli.command()
@click.option(
    "--system", type=click.Choice(["shop", "garnet", "riverswim", "forest"]), default="shop", show_default=True
)
@click.option(
    "-n", "--transitions", type=click.IntRange(0), default=100_000, show_default=True, help="How many; 0 never stops."
)
@click.option("--rate", type=click.FloatRange(0, min_open=True), help="Transitions a second. By default, flat out.")
@click.option("--seed", type=click.IntRange(0), help="Makes the log repeatable.")
@click.option("--csv", "as_csv", is_flag=True, help="Write CSV to standard output, not JSON Lines.")
@with_settings(settings.Simulate, hidden=["policy_topic", "dead_letter_topic"])
def simulate(
    given: settings.Simulate, system: str, transitions: int, rate: float | None, seed: int | None, as_csv: bool
) -> None:
    """Write a simulated system's log to a topic or stdout."""
    stop = until_signalled()
    from spdstream.cli.commands.simulate import run_simulation

    run_simulation(given, system, transitions, rate, seed, as_csv, stop)


@cli.command()
@click.option("--counts-topic", help="Where weighted rows go; by default the first topic's name with -counts.")
@click.option(
    "--window", type=click.IntRange(1, 600), default=5, show_default=True, help="Seconds per window and checkpoint."
)
@with_settings(settings.Flink, hidden=["policy_topic", "max_states", "max_actions", "max_request_bytes"])
def flink(given: settings.Flink, counts_topic: str | None, window: int) -> None:
    """Print a Flink SQL job that reduces topics to weighted rows."""
    from spdstream.cli.commands.flink import job_script

    click.echo(job_script(given, counts_topic, window))
