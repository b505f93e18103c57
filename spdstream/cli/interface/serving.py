"""The commands that stay running."""

from pathlib import Path

import click

from spdstream.cli import settings
from spdstream.cli.interface.group import cli, dry_run_flag, json_flag, until_signalled
from spdstream.cli.options import with_settings


@cli.command()
@click.option(
    "--system",
    type=click.Choice(["customers", "shop"]),
    default="customers",
    show_default=True,
    help="What to simulate.",
)
@click.option("--seconds", type=click.FloatRange(0), help="Stop after this long. By default, run until Ctrl-C.")
@json_flag
@with_settings(settings.Demo)
def demo(given: settings.Demo, system: str, seconds: float | None, as_json: bool) -> None:
    """Watch a simulated business go from a hand rule to a proven policy."""
    stop = until_signalled()
    from spdstream.cli.commands.demo import run_demo

    run_demo(given, system, seconds, as_json, stop)


@cli.command()
@dry_run_flag
@json_flag
@with_settings(settings.Run)
def run(given: settings.Run, dry_run: bool, as_json: bool) -> None:
    """Consume transitions, learn, publish and serve.

    Without --kafka, transitions come from POST /v1/transitions alone.
    """
    if dry_run:
        from spdstream.cli.preview import preview_topics

        return preview_topics(given, as_json)
    stop = until_signalled()
    from spdstream.cli.commands.run import run_service

    return run_service(given, stop)


@cli.command()
@click.argument("policy", required=False, type=Path)
@with_settings(settings.Serve, hidden=["dead_letter_topic", "max_states", "max_actions"])
def serve(given: settings.Serve, policy: Path | None) -> None:
    """Serve a policy file, or follow the policy topic as a replica."""
    stop = until_signalled()
    from spdstream.cli.commands.serve import run_replica

    run_replica(given, policy, stop)
