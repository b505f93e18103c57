"""The commands. Each imports its work only when it runs, so that `--help` is quick."""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any, NoReturn

import click

from spdstream.cli import settings
from spdstream.cli.options import with_settings
from spdstream.data.labels import printable

_json = click.option("--json", "as_json", is_flag=True, help="Report as JSON.")
_dry_run = click.option("--dry-run", is_flag=True, help="Show how the first records are understood, and stop.")
_logs = click.argument("logs", nargs=-1, metavar="LOG...")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="spdstream")
def cli() -> None:
    """Learn what a live system should do next from its own logs. Try `spdstream demo`."""


def _until_signalled() -> threading.Event:
    """An event that SIGTERM or Ctrl-C sets. A second signal ends the process at once."""
    stop = threading.Event()

    def handle(number: int, frame: Any) -> None:
        signal.signal(number, signal.SIG_DFL)
        # The interrupted thread may hold the event's lock.
        threading.Thread(target=stop.set).start()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
    return stop


@cli.command()
@click.option(
    "--system",
    type=click.Choice(["customers", "shop"]),
    default="customers",
    show_default=True,
    help="What to simulate.",
)
@click.option("--seconds", type=click.FloatRange(0), help="Stop after this long. By default, run until Ctrl-C.")
@_json
@with_settings(settings.Demo)
def demo(given: settings.Demo, system: str, seconds: float | None, as_json: bool) -> None:
    """Watch a simulated business go from a hand rule to a proven policy."""
    stop = _until_signalled()
    from spdstream.cli.commands.demo import run_demo

    run_demo(given, system, seconds, as_json, stop)


@cli.command()
@_dry_run
@_json
@with_settings(settings.Run)
def run(given: settings.Run, dry_run: bool, as_json: bool) -> None:
    """Consume transitions, learn, publish and serve.

    Without --kafka, transitions come from POST /v1/transitions alone.
    """
    if dry_run:
        from spdstream.cli.preview import preview_topics

        return preview_topics(given, as_json)
    stop = _until_signalled()
    from spdstream.cli.commands.run import run_service

    return run_service(given, stop)


@cli.command()
@click.argument("policy", required=False, type=Path)
@with_settings(settings.Serve, hidden=["dead_letter_topic", "max_states", "max_actions"])
def serve(given: settings.Serve, policy: Path | None) -> None:
    """Serve a policy file, or follow the policy topic as a replica."""
    stop = _until_signalled()
    from spdstream.cli.commands.serve import run_replica

    run_replica(given, policy, stop)


@cli.command()
@_logs
@click.option("-o", "--output", default="policy.json", show_default=True, metavar="PATH", help="Where the policy goes.")
@click.option("--save-learner", type=Path, metavar="PATH", help="Also save the counts, for `run --from-learner`.")
@click.option(
    "--holdout",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="SHARE",
    help="Keep this share, the log's last or latest rows, to measure the lift on.",
)
@_dry_run
@_json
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
@_logs
@_json
@with_settings(settings.Evaluate, hidden=["max_request_bytes", "episode_expiry"])
def evaluate(given: settings.Evaluate, policy: Path, logs: tuple[str, ...], as_json: bool) -> None:
    """Measure a policy's lift on logs that it has not seen."""
    from spdstream.cli.commands.evaluate import run_evaluate

    run_evaluate(given, policy, logs, as_json)


@cli.command()
@click.argument("policy", type=Path)
@click.option("--state", help="Show every action of one state: its label, or its fields as JSON.")
@click.option("--period", type=click.IntRange(0), help="Under a horizon, show only this period.")
@click.option("--differs", is_flag=True, help="Show only states where the policy departs from the log.")
@click.option("--csv", "as_csv", is_flag=True, help="Write CSV that is safe to open in a spreadsheet.")
@click.option("--sql", "as_sql", is_flag=True, help="Write the likeliest action as a SQL CASE expression.")
@_json
def show(
    policy: Path, state: str | None, period: int | None, differs: bool, as_csv: bool, as_sql: bool, as_json: bool
) -> None:
    """Print a policy as a table or as rules."""
    from spdstream.cli.commands.show import run_show

    run_show(policy, state, period, differs, "sql" if as_sql else "json" if as_json else "csv" if as_csv else "table")


@cli.command()
@click.argument("policy", type=Path)
@click.argument("file")
@click.option("-o", "--output", default="-", metavar="PATH", help="Where the rows go; by default standard output.")
@click.option("--best", is_flag=True, help="Take the likeliest action, rather than draw one.")
@click.option("--seed", type=click.IntRange(0), help="Makes the draws repeatable.")
@with_settings(settings.Act, hidden=["max_request_bytes", "max_states", "max_actions", "max_reward", "skip_bad_rows"])
def act(given: settings.Act, policy: Path, file: str, output: str, best: bool, seed: int | None) -> None:
    """Add an action and its probability to each row of a file."""
    from spdstream.cli.commands.act import run_act

    run_act(given, policy, file, output, best, seed)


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
    stop = _until_signalled()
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


@cli.command()
@_json
@with_settings(settings.Remote)
def snapshots(given: settings.Remote, as_json: bool) -> None:
    """List the snapshots that a running learner keeps."""
    from spdstream.cli.commands.snapshots import list_snapshots

    list_snapshots(given, as_json)


@cli.command()
@click.argument("version", type=click.IntRange(1))
@_json
@with_settings(settings.Remote)
def pin(given: settings.Remote, version: int, as_json: bool) -> None:
    """Serve an older snapshot until `unpin`. Learning goes on."""
    from spdstream.cli.commands.snapshots import change_pin

    change_pin(given, version, as_json)


@cli.command()
@_json
@with_settings(settings.Remote)
def unpin(given: settings.Remote, as_json: bool) -> None:
    """Serve the learner's own policy again."""
    from spdstream.cli.commands.snapshots import change_pin

    change_pin(given, None, as_json)


@cli.command()
@click.argument("share", required=False)
@_json
@with_settings(settings.Remote)
def rollout(given: settings.Remote, share: str | None, as_json: bool) -> None:
    """Set the share of units that get the learned policy, or show it with the experiment.

    SHARE is from 0 to 1, or auto. 0 is the off switch: every unit gets its default.
    """
    from spdstream.cli.commands.rollout import run_rollout

    run_rollout(given, share, as_json)


def _fail(message: str, code: int = 1) -> NoReturn:
    click.echo(f"spdstream: {printable(' '.join(message.splitlines()))}", err=True)
    sys.exit(code)


def main() -> None:
    # Imports make many objects and no garbage, so collecting on the way and at exit only slows a short command.
    gc.set_threshold(5000)
    atexit.register(gc.freeze)
    debug = bool(os.environ.get("SPDSTREAM_DEBUG"))
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    for name in ("spdstream", "spdstream_connectors"):
        logging.getLogger(name).setLevel(logging.INFO)
    # kafka-python logs each retry; the connectors report trouble once.
    logging.getLogger("kafka").setLevel(logging.WARNING if debug else logging.CRITICAL + 1)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        sys.exit(cli.main(prog_name="spdstream", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", 130)
    except Exception as error:
        if debug:
            raise
        if isinstance(error, OSError) and error.filename:
            _fail(f"{error.filename}: {error.strerror}")
        expected = isinstance(error, ValueError | OSError)
        _fail(str(error) if expected else f"{type(error).__name__}: {error} (SPDSTREAM_DEBUG=1 shows where)")
