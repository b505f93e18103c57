"""The commands' flags and help. Each imports its work only when it runs, so that `--help` is quick."""

from spdstream.cli.interface import fitting, operating, serving, using  # noqa: F401 (each adds its commands)
from spdstream.cli.interface.group import cli

__all__ = ["cli"]
