"""How files are read."""

from typing import Literal

from spdstream.cli.settings.base import Settings, setting


class FileSettings(Settings):
    skip_bad_rows: bool = setting(False, "Count bad rows and go on, instead of stopping at the first.")
    encoding: str | None = setting(None, "The files' encoding, if it is not UTF-8, UTF-16 or Windows-1252.")
    decimal: Literal[".", ","] | None = setting(None, "The decimal mark, if the file does not show it.")
