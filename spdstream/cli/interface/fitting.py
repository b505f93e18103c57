"""The commands that learn from files, or judge a policy on them."""

from pathlib import Path

import click

from spdstream.cli import settings
from spdstream.cli.interface.group import cli, dry_run_flag, json_flag, logs_argument
from spdstream.cli.options import with_settings


@cli.command()
@logs_argument
@click.option("-o", "--output", default="policy.json", show_default=True, metavar="PATH", help="Where the policy goes.")
@click.option("--save-learner", type=Path, metavar="PATH", help="Also save the counts, for `run --from-learner`.")
@click.option(
    "--holdout",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="SHARE",
    help="Keep this share to measure the lift on: the latest rows, or else the last, or whole clusters.",
)
@dry_run_flag
@json_flag
@with_settings(settings.Fit, hidden=["max_request_bytes", "episode_expiry"])
def fit(
    given: settings.Fit,
    logs: tuple[str, ...],
    output: str,
    save_learner: Path | None,
    holdout: float | None,
    dry_run: bool,
    as_json: bool,
) -> None:
    """Learn a policy from files, or from standard input.

    A LOG is a file, a folder or a glob. CSV and its relatives, JSON, Parquet and xlsx are read, compressed or not.
    """
    if dry_run:
        from spdstream.cli.preview import preview_files

        return preview_files(given, logs, as_json)
    from spdstream.cli.commands.fit import run_fit

    return run_fit(given, logs, output, save_learner, holdout, as_json)


@cli.command()
@click.argument("policy", type=Path)
@logs_argument
@json_flag
@with_settings(settings.Evaluate, hidden=["max_request_bytes", "episode_expiry"])
def evaluate(given: settings.Evaluate, policy: Path, logs: tuple[str, ...], as_json: bool) -> None:
    """Measure a policy's lift on logs that it has not seen."""
    from spdstream.cli.commands.evaluate import run_evaluate

    run_evaluate(given, policy, logs, as_json)


@cli.command()
@click.argument("old", type=Path)
@click.argument("new", type=Path)
@click.argument("logs", nargs=-1, metavar="[LOG...]")
@json_flag
@with_settings(settings.Evaluate, hidden=["max_request_bytes", "episode_expiry"])
def diff(given: settings.Evaluate, old: Path, new: Path, logs: tuple[str, ...], as_json: bool) -> None:
    """Say who gets another action under a new policy.

    With logs that neither policy has seen, it counts their traffic, and forecasts the change.
    """
    from spdstream.cli.commands.diff import run_diff

    run_diff(given, old, new, logs, as_json)
