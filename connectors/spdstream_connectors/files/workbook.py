"""An Excel workbook as the CSV that saving its first sheet would give."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from python_calamine import CalamineError, CalamineWorkbook

from spdstream.data.limits import quoted

MOST_BYTES, MOST_CELLS = 512 << 20, 30_000_000
_CELL = re.compile(rb"""\sr=["']([A-Z]{0,3})([0-9]+)["']""")


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def as_csv(archive: zipfile.ZipFile, file: IO[bytes], note: Callable[[str], None]) -> Iterator[bytes]:
    _check_size(archive)
    file.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(file)
        sheets = (book.get_sheet_by_name(name) for name in book.sheet_names)
        if (sheet := next((sheet for sheet in sheets if sheet.height > 1), None)) is None:
            raise ValueError("it is empty")
        if len(book.sheet_names) > 1:
            note(f"has {len(book.sheet_names)} sheets, and only {quoted(sheet.name)} was read")
        rows = sheet.iter_rows()
        while part := list(itertools.islice(rows, 20_000)):
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(map(_text, row) for row in part)
            yield text.getvalue().encode()
    except CalamineError as error:
        raise ValueError(f"it cannot be read as a workbook: {error}") from None


def _text(cell: Any) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _check_size(archive: zipfile.ZipFile) -> None:
    """A sheet is held as a full rectangle, so two far-apart cells in a tiny file could fill the memory."""
    if sum(item.file_size for item in archive.infolist()) > MOST_BYTES:
        raise ValueError(
            f"the workbook unpacks to over {MOST_BYTES >> 20} MiB, which is past the limit; save it as CSV"
        )
    for name in archive.namelist():
        rows = columns = 1
        with archive.open(name) as member:
            for block in iter(lambda: member.read(1 << 22), b"") if name.startswith("xl/worksheets/") else ():
                letters, numbers = zip(*_CELL.findall(block) or [(b"", b"1")], strict=True)
                last = max(set(letters), key=lambda column: (len(column), column))
                columns = max(columns, sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1])))
                rows = max(rows, *(int(number[:12]) for number in set(numbers)))
        if rows * columns > MOST_CELLS:
            raise ValueError(f"a sheet spans over {MOST_CELLS:,} cells, which is past the limit; save it as CSV")
