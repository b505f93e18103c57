"""The command, and what its subcommands share."""

import signal
import threading
from typing import Any

import click

json_flag = click.option("--json", "as_json", is_flag=True, help="Report as JSON.")


dry_run_flag = click.option("--dry-run", is_flag=True, help="Show how the first records are understood, and stop.")


logs_argument = click.argument("logs", nargs=-1, metavar="LOG...")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="spdstream")
def cli() -> None:
    """Learn what a live system should do next from its own logs. Try `spdstream demo`."""


def until_signalled() -> threading.Event:
    """An event that SIGTERM or Ctrl-C sets. A second signal ends the process at once."""
    stop = threading.Event()

    def handle(number: int, frame: Any) -> None:
        signal.signal(number, signal.SIG_DFL)
        # The interrupted thread may hold the event's lock.
        threading.Thread(target=stop.set).start()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
    return stop
