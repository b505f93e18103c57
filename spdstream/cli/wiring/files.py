"""Settings as the way to read files."""

from typing import TYPE_CHECKING

from spdstream.cli import settings

if TYPE_CHECKING:
    from spdstream_connectors.files.reader import FileOptions


def file_options(given: settings.FileSettings) -> "FileOptions":
    from spdstream_connectors.files.reader import FileOptions

    return FileOptions(given.encoding, given.decimal, given.sheet, tuple(given.columns))
