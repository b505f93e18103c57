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
