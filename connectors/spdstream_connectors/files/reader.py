"""Opens a log, tells its format from its bytes, and yields its rows as tables of bounded size."""

import codecs
import itertools
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from spdstream.data.columns import Problems
from spdstream.data.limits import Limits, Refused
from spdstream_connectors.decoding.decoder import RecordDecoder
from spdstream_connectors.files import workbook
from spdstream_connectors.files.delimited import DelimitedReader
from spdstream_connectors.files.foreign import refuse_foreign, refuse_foreign_archive
from spdstream_connectors.files.json_text import is_json, json_records
from spdstream_connectors.files.opening import DAMAGE, CountingStream, members, on_disk, partition_of, unpacked
from spdstream_connectors.files.parquet import parquet_tables
from spdstream_connectors.files.text import opening, text_blocks
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.roles import RoleReader, Table
from spdstream_connectors.mapping.rows import RowReader

CHUNK_BYTES = 4 << 20


@dataclass(frozen=True)
class FileOptions:
    """What a file's own bytes may leave open."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    columns: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        try:
            if self.encoding is not None:
                codecs.lookup(self.encoding), "".encode(self.encoding)
        except LookupError:
            raise ValueError(f"--encoding {self.encoding!r} is not a known text encoding") from None


@dataclass(frozen=True)
class Chunk:
    """Part of a file. Its record `k` is at `unit` number `places[k]` of the file `name`."""

    parsed: Parsed
    name: str
    unit: str
    places: np.ndarray | None = None

    @property
    def is_json(self) -> bool:
        return self.places is not None

    def place(self, record: int) -> str:
        return f"{self.name}, {self.unit} {record if self.places is None else self.places[record]}"


class LogReader:
    """`chosen` and `notes` say how the files were read."""

    def __init__(self, fields: Fields, limits: Limits, options: FileOptions) -> None:
        self.fields, self._limits, self._options = fields, limits, options
        self.titles: set[str] = set()  # of the features that any record had
        self.chosen: list[dict[str, str]] = []
        self.notes: list[str] = []
        self.operands: dict[str, dict[str, bool]] = {}  # whether any record had each field of each role's formula

    def settle_dates(self, paths: list[str], rows: RowReader) -> None:
        """Look ahead for a date that shows whether days or months come first, if the first ones leave it open."""
        scout, outcomes = LogReader(self.fields, self._limits, self._options), rows.fields.rows_are == "outcomes"
        for chunk in (chunk for path in paths for chunk in scout.chunks(path, outcomes=outcomes)):
            for table in chunk.parsed.tables:
                RoleReader(table, rows.fields, self._limits).times(rows.dates)
            if rows.dates.order or not rows.dates.doubt:
                return

    def has_only_midnights(self, paths: list[str], rows: RowReader) -> bool:
        """It reads no further than the first other time."""
        scout, outcomes = LogReader(self.fields, self._limits, self._options), rows.fields.rows_are == "outcomes"
        chunks = (chunk for path in paths for chunk in scout.chunks(path, outcomes=outcomes))
        readers = (RoleReader(table, rows.fields, self._limits) for chunk in chunks for table in chunk.parsed.tables)
        return all(rows.dates.are_midnights(reading.moments(rows.dates)) for reading in readers)

    def chunks(
        self,
        path: str,
        advance: Callable[[int], None] = lambda size: None,
        name: str | None = None,
        outcomes: bool = False,
    ) -> Iterator[Chunk]:
        """`-` is standard input. `advance` hears how many bytes were read."""
        name = "standard input" if (name or path) == "-" else name or path
        fields = self.fields.for_outcomes() if outcomes else self.fields
        options = replace(self._options, sheet=None, columns=()) if outcomes else self._options
        with ExitStack() as stack:
            file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            try:
                for chunk in self._chunks(name, file, fields, options, advance, stack):
                    self._note_choices(chunk.parsed.tables)
                    yield replace(chunk, parsed=replace(chunk.parsed, are_outcomes=outcomes))
            except ValueError as error:
                text = f"{name}{',' if str(error).startswith('line ') else ':'} {error}"
                text += "".join(f"; {note}" for note in self.notes if "--encoding" in note or "--sheet" in note)
                raise (Refused(text, error.reason) if isinstance(error, Refused) else ValueError(text)) from None

    def _chunks(
        self,
        name: str,
        file: IO[bytes],
        fields: Fields,
        options: FileOptions,
        advance: Callable[[int], None] | None,
        stack: ExitStack,
    ) -> Iterator[Chunk]:
        """`advance` is None inside an archive."""
        stream, packing = unpacked(CountingStream(file, advance or (lambda size: None)))
        try:
            head = stream.read(CHUNK_BYTES)
            is_zip, is_parquet = head.startswith(b"PK\x03\x04"), head.startswith(b"PAR1") and not head[4:5].isalnum()
            if (is_zip or is_parquet) and (packing or not advance or not file.seekable()):
                file = on_disk(head, stream, stack)
            if not is_zip and options.sheet:
                raise ValueError("it is no Excel workbook, so --sheet does not apply")
            if is_parquet:
                _refuse_columns(options, "Parquet")
                for table in parquet_tables(file, fields, self._limits, partition_of(name)):
                    yield Chunk(Parsed([table], Problems()), name, "row")
            elif not is_zip:
                refuse_foreign(head, options.encoding)
                yield from self._text(name, head, iter(lambda: stream.read(CHUNK_BYTES), b""), fields, options)
            elif workbook.is_workbook(archive := stack.enter_context(zipfile.ZipFile(file))):
                as_saved = replace(options, encoding="utf-8", decimal=(mark := options.decimal or "."))
                parts = workbook.as_csv(
                    archive, file, options.sheet, mark, lambda note: self.notes.append(f"{name} {note}")
                )
                yield from self._text(name, next(parts), parts, fields, as_saved)
            elif not advance:
                raise ValueError("it holds another archive; unpack it first")
            else:
                refuse_foreign_archive(archive)
                for inner, member in members(archive):
                    yield from self._chunks(f"{name}/{inner}", member, fields, options, None, stack)
        except (*DAMAGE, OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno and packing is None:
                raise
            raise ValueError(f"the {packing or 'zip'} data is damaged or cut short ({error})") from None

    def _text(
        self, name: str, head: bytes, rest: Iterator[bytes], fields: Fields, options: FileOptions
    ) -> Iterator[Chunk]:
        blocks = text_blocks(head, rest, options.encoding, lambda note: self.notes.append(f"{name} {note}"))
        first = opening(blocks)
        blocks = itertools.chain([first], blocks)
        if is_json(first):
            _refuse_columns(options, "JSON")
            decoder = RecordDecoder(self.fields, self._limits, quiet=True, are_outcomes=fields.rows_are == "outcomes")
            for values, lines in json_records(blocks, self._limits):
                yield Chunk(decoder.decode(values), name, "line", lines)
        else:
            for tables, problems in DelimitedReader(fields, self._limits, options.decimal, options.columns).read(
                blocks
            ):
                yield Chunk(Parsed(tables, problems), name, "line")

    def _note_choices(self, tables: list[Table]) -> None:
        for table in tables:
            self.titles.update(table.layout.titles.get("features", ()))
            for role, formula in table.layout.formulas.items():
                seen = self.operands.setdefault(role, dict.fromkeys(formula.names, False))
                seen |= dict.fromkeys(table.layout.titles[role], True)
            if not table.layout.lacking and len(self.chosen) < 10 and table.layout.names() not in self.chosen:
                self.chosen.append(table.layout.names())


def _refuse_columns(options: FileOptions, kind: str) -> None:
    if options.columns:
        raise ValueError(f"it is {kind}, which names its own fields, so --columns does not apply")
