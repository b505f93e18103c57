"""The commands that talk to a running learner."""

import click

from spdstream.cli import settings
from spdstream.cli.interface.group import cli, json_flag
from spdstream.cli.options import with_settings


@cli.command()
@json_flag
@with_settings(settings.Remote)
def snapshots(given: settings.Remote, as_json: bool) -> None:
    """List the snapshots that a running learner keeps."""
    from spdstream.cli.commands.snapshots import list_snapshots

    list_snapshots(given, as_json)


@cli.command()
@click.argument("version", type=click.IntRange(1))
@json_flag
@with_settings(settings.Remote)
def pin(given: settings.Remote, version: int, as_json: bool) -> None:
    """Serve an older snapshot until `unpin`. Learning goes on."""
    from spdstream.cli.commands.snapshots import change_pin

    change_pin(given, version, as_json)


@cli.command()
@json_flag
@with_settings(settings.Remote)
def unpin(given: settings.Remote, as_json: bool) -> None:
    """Serve the learner's own policy again."""
    from spdstream.cli.commands.snapshots import change_pin

    change_pin(given, None, as_json)


@cli.command()
@click.argument("share", required=False)
@json_flag
@with_settings(settings.Remote)
def rollout(given: settings.Remote, share: str | None, as_json: bool) -> None:
    """Set the share of units that get the learned policy, or show it with the experiment.

    SHARE is from 0 to 1, or auto. 0 is the off switch: every unit gets its default.
    """
    from spdstream.cli.commands.rollout import run_rollout

    run_rollout(given, share, as_json)


@cli.command()
@click.option("--since", metavar="TIME", help="The first moment, as ISO 8601 or epoch seconds.")
@click.option("--until", metavar="TIME", help="The moment after the last.")
@json_flag
@with_settings(settings.Remote)
def report(given: settings.Remote, since: str | None, until: str | None, as_json: bool) -> None:
    """Say what was earned over the control, what was sent, and what each action did."""
    from spdstream.cli.commands.report import run_report

    run_report(given, since, until, as_json)


@cli.command()
@click.argument("version", type=click.IntRange(1))
@json_flag
@with_settings(settings.Remote)
def approve(given: settings.Remote, version: int, as_json: bool) -> None:
    """Serve a candidate. `snapshots` says how the latest one differs."""
    from spdstream.cli.commands.snapshots import approve_candidate

    approve_candidate(given, version, as_json)


@cli.command()
@click.option(
    "-o", "--output", required=True, metavar="PATH", help="A .parquet or .csv file; - is CSV on standard output."
)
@click.option("--since", metavar="TIME", help="The first moment, as ISO 8601 or epoch seconds.")
@click.option("--until", metavar="TIME", help="The moment after the last.")
@with_settings(settings.Remote)
def export(given: settings.Remote, output: str, since: str | None, until: str | None) -> None:
    """Write the ledger's decisions, each with its reward, to a file."""
    from spdstream.cli.commands.ledger import run_export

    run_export(given, output, since, until)


@cli.command()
@click.argument("unit")
@json_flag
@with_settings(settings.Remote)
def why(given: settings.Remote, unit: str, as_json: bool) -> None:
    """Show a unit's decisions and outcomes, each decision with the rule that made it."""
    from spdstream.cli.commands.ledger import run_why

    run_why(given, unit, as_json)


@cli.command()
@click.option("--since", required=True, metavar="TIME", help="The first moment, as ISO 8601 or epoch seconds.")
@click.option("--until", required=True, metavar="TIME", help="The moment after the last.")
@click.option(
    "--only", type=click.Choice(["outcomes"]), help="The states were right, and only the rewards are unknown."
)
@click.option("--undo", is_flag=True, help="Take the stretch back.")
@json_flag
@with_settings(settings.Remote)
def void(given: settings.Remote, since: str, until: str, only: str | None, undo: bool, as_json: bool) -> None:
    """Set a stretch of time aside, for learning and for the experiment."""
    from spdstream.cli.commands.ledger import run_void

    run_void(given, since, until, only, undo, as_json)


@cli.command()
@click.argument("units", nargs=-1, metavar="UNIT...")
@click.option("--from", "listed_in", metavar="PATH", help="A file with one unit on each line.")
@json_flag
@with_settings(settings.Remote)
def erase(given: settings.Remote, units: tuple[str, ...], listed_in: str | None, as_json: bool) -> None:
    """Remove units from everything in the state folder, for good and in one pass."""
    from spdstream.cli.commands.ledger import run_erase

    run_erase(given, units, listed_in, as_json)


@cli.command()
@click.option("-o", "--output", required=True, metavar="PATH", help="A .tar file; - is standard output.")
@with_settings(settings.Remote)
def backup(given: settings.Remote, output: str) -> None:
    """Save a running learner's state folder and ledger as they stand."""
    from spdstream.cli.commands.ledger import run_backup

    run_backup(given, output)


@cli.command("accept-loss")
@json_flag
@with_settings(settings.Remote)
def accept_loss(given: settings.Remote, as_json: bool) -> None:
    """Go on with what is left of a damaged ledger."""
    from spdstream.cli.commands.ledger import run_accept_loss

    run_accept_loss(given, as_json)
