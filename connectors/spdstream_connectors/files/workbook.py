"""An Excel workbook as the CSV that saving one of its sheets would give."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from spdstream.data.limits import quoted
from spdstream.data.transition import listed

MOST_BYTES, MOST_CELLS = 512 << 20, 30_000_000
_CELL = re.compile(rb"""\sr=["']([A-Z]{0,3})([0-9]+)["']""")


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def as_csv(
    archive: zipfile.ZipFile, file: IO[bytes], wanted: str | None, mark: str, note: Callable[[str], None]
) -> Iterator[bytes]:
    """Numbers get the decimal `mark` that the sheet's texts are said to have."""
    _check_size(archive)
    file.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(file)
        sheet = _sheet(book, wanted)
        if len(book.sheet_names) > 1 and wanted is None:
            note(f"has {len(book.sheet_names)} sheets, and only {quoted(sheet.name)} was read; see --sheet")
        rows = sheet.iter_rows()
        while part := list(itertools.islice(rows, 20_000)):
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows((_text(cell, mark) for cell in row) for row in part)
            yield text.getvalue().encode()
    except CalamineError as error:
        raise ValueError(f"it cannot be read as a workbook: {error}") from None


def _sheet(book: CalamineWorkbook, wanted: str | None) -> Any:
    """A number counts the tabs that the user sees."""
    tabs = [about for about in book.sheets_metadata if about.visible == SheetVisibleEnum.Visible]
    if wanted is None:
        sheets = (book.get_sheet_by_name(tab.name) for tab in tabs if tab.typ == SheetTypeEnum.WorkSheet)
        if (sheet := next((sheet for sheet in sheets if sheet.height > 1), None)) is not None:
            return sheet
        hidden = [name for name in book.sheet_names if name not in [tab.name for tab in tabs]]
        raise ValueError("it is empty" + f", but for the hidden {listed(hidden)}; see --sheet" * bool(hidden))
    names = {str(number): tab.name for number, tab in enumerate(tabs, 1)}
    names |= {name.strip().casefold(): name for name in book.sheet_names}
    if (name := names.get(wanted.strip().casefold())) is None:
        raise ValueError(f"it has no sheet {quoted(wanted)}; its sheets are {listed(book.sheet_names)}")
    if not (sheet := book.get_sheet_by_name(name)).height:
        raise ValueError(f"its sheet {quoted(name)} is empty")
    return sheet


def _text(cell: Any, mark: str) -> str:
    return repr(cell).removesuffix(".0").replace(".", mark) if isinstance(cell, float) else str(cell)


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
