"""Runs the command, and turns every failure into one line."""

import atexit
import gc
import logging
import os
import sys
from typing import NoReturn

import click

from spdstream.cli.interface import cli
from spdstream.data.labels import printable


def _fail(message: str, code: int = 1) -> NoReturn:
    click.echo(f"spdstream: {printable(' '.join(message.splitlines()))}", err=True)
    sys.exit(code)


def main() -> None:
    # Imports make many objects and no garbage, so collecting on the way and at exit only slows a short command.
    gc.set_threshold(5000)
    atexit.register(gc.freeze)
    # LightGBM would spend a second loading scikit-learn, where that is installed, for wrappers that nothing here uses.
    sys.modules.setdefault("sklearn", None)  # type: ignore[arg-type]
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
