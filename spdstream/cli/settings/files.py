"""How files are read."""

from typing import Literal

from spdstream.cli.settings.base import Names, Settings, setting


class FileSettings(Settings):
    skip_bad_rows: bool = setting(False, "Count bad rows and go on, instead of stopping at the first.")
    encoding: str | None = setting(None, "The files' encoding, if it is not UTF-8, UTF-16 or Windows-1252.")
    decimal: Literal[".", ","] | None = setting(None, "The decimal mark, if the file does not show it.")
    sheet: str | None = setting(None, "A workbook's sheet, by name or number from 1; by default the first visible one.")
    columns: Names = setting([], "The names of the columns, for a table that has no header.")
