"""CSV and its relatives. Arrow reads regular blocks; Python's csv reads the rest, and knows their line numbers."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spdstream.data.columns import Coded, Column, Problems, as_column, from_arrow
from spdstream.data.limits import Limits, Reason, Refused, quoted
from spdstream.policy.encoding import FieldPath
from spdstream_connectors.files.header import cells_of, find_header, given_header
from spdstream_connectors.files.odd_rows import as_footer, as_units
from spdstream_connectors.files.text import OPENING_LINES, Block
from spdstream_connectors.mapping.cells import TextCells
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import Table

_END = "\x00end of block"


def _coded(texts: pa.Array) -> Coded:
    distinct = texts.dictionary_encode()
    return Coded(distinct.dictionary.to_pylist(), from_arrow(distinct.indices, np.int32).astype(np.int64))


def _spare_column(texts: pa.Array) -> Column:
    try:
        return from_arrow(texts.cast(pa.float64()), np.float64)
    except pa.ArrowInvalid:
        return _coded(texts)


class DelimitedReader:
    def __init__(self, fields: Fields, limits: Limits, decimal: str | None, columns: tuple[str, ...] = ()) -> None:
        self._given_names = list(columns)
        self._fields, self._limits, self._decimal = fields, limits, decimal
        csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))

    def read(self, blocks: Iterator[Block]) -> Iterator[tuple[list[Table], Problems]]:
        held = Block(b"", 0)
        for block in itertools.chain([self._after_header(next(blocks).data)], blocks):
            block = Block(held.data + block.data, held.first_line) if held.data else block
            held = block
            if block.data.endswith(b"\n"):
                if self._delimiter == " ":
                    block = Block(re.sub(rb"(?m)^ +| +$", b"", block.data), block.first_line)
                block = self._without_odd_rows(block, problems := Problems())
                table = self._regular(block)
                table, held = (table, Block(b"", 0)) if table else self._irregular(block, problems)
                yield [table], problems
            if len(held.data) > self._limits.max_record_bytes:
                too_long = self._limits.exceeded("max_record_bytes", "a row, perhaps with a quote left open,")
                raise ValueError(f"line {held.first_line}: {too_long}")
        if held.data:
            raise ValueError(f"line {held.first_line}: a quote is opened and never closed")

    def _after_header(self, data: bytes) -> Block:
        lines = data.split(b"\n", OPENING_LINES)
        texts = [line.decode("utf-8", "replace") for line in lines[:OPENING_LINES]]
        given = self._given_names
        header = given_header(texts, self._fields, given) if given else find_header(texts, self._fields)
        place, self._delimiter, names, self.layout = header
        self._header = names
        # R writes row numbers without a name for them in the header.
        sample = [cells_of(text, self._delimiter) for text in texts[place + 1 : place + 6] if text]
        if len(sample) > 1 and all(len(row) == len(names) + 1 and row[0] == str(k) for k, row in enumerate(sample, 1)):
            names = ["", *names]
        self._names, self._width = names, len(names)
        if inside := next((path for path in self.layout.paths if len(path) > 1), None):
            raise Refused(
                f"there is no column {quoted('.'.join(inside))}: a table's cell holds no list", Reason.MISSING_FIELD
            )
        self._places = {path: names.index(path[0]) for path in self.layout.paths}
        roles, fields = self.layout.roles, self._fields
        self._numeric = {
            path
            for role in ("reward", "cost", "count", "reward_variance", "probability")
            for path in roles.get(role, ())
        }
        for role in ("state", "next_state"):
            named = zip(fields.state, roles.get(role, ()), strict=False)
            self._numeric |= {path for name, path in named if name in fields.bins}
        for role in ("features", "next_features"):
            named = zip(self.layout.titles.get(role, ()), roles.get(role, ()), strict=True)
            self._numeric |= {path for title, path in named if title not in fields.categories}
        # A column that also holds labels must keep their spelling.
        self._labels = {
            path
            for role in ("action", "episode", "step", "time", "id", "decision", "where", "done", "truncated")
            for path in roles.get(role, ())
        }
        self._labels |= {
            path
            for role in ("state", "next_state")
            for name, path in zip(fields.state or [""], roles.get(role, ()), strict=False)
            if name not in fields.bins
        }
        # Semicolons come from spreadsheets whose decimal mark is the comma.
        self._text = TextCells(self._limits, self._decimal, "," if self._delimiter == ";" else None)
        self._first_line = place + 2
        return Block(b"\n".join(lines[place + 1 :]), self._first_line)

    def _without_odd_rows(self, block: Block, problems: Problems) -> Block:
        """Rows of units or of totals are refused by name, as some of them could pass for transitions."""
        odd: dict[int, str] = {}
        if block.first_line == self._first_line:
            numeric = [self._places[path] for path in self._numeric - self._labels]
            odd |= as_units(block.data, self._delimiter, numeric)
        firsts = {role: self._places[paths[0]] for role, paths in self.layout.roles.items() if paths}
        odd |= as_footer(block.data, self._delimiter, firsts.get("action"), firsts.get("reward"))
        if not odd:
            return block
        lines = block.data.split(b"\n")
        for place, what in odd.items():
            text = f"this seems to be {what}, {quoted(lines[place].decode(errors='replace'))}; delete it"
            problems[block.first_line + place], lines[place] = Refused(text, Reason.MALFORMED), b""
        return Block(b"\n".join(lines), block.first_line)

    def _regular(self, block: Block) -> Table | None:
        """The block, if each of its lines is one full row."""
        data = block.data
        if (
            (b'"' in data and (data.count(b'"') % 2 or b' "' in data))
            or not data
            or self._fields.keeps_rows
            or self._delimiter == " "
        ):
            return None
        try:
            texts = self._texts(data, self.layout.paths)
        except pa.ArrowInvalid:
            return None
        columns, size = {path: self._column(path, column) for path, column in texts.items()}, data.count(b"\n")
        if any(len(column) != size for column in texts.values()):
            return None
        key = (self.layout.roles.get("action") or self.layout.roles["episode"])[0]
        if isinstance(labels := columns[key], Coded) and any(text.strip() in ("", key[0]) for text in labels.values):
            return None  # it may hold an empty row, or the header again

        def read_more(paths: list[FieldPath], rows: np.ndarray) -> dict[FieldPath, Column]:
            with suppress(pa.ArrowInvalid):  # a field that nothing needs may hold anything
                return {path: _spare_column(column.take(rows)) for path, column in self._texts(data, paths).items()}
            return {}

        return replace(self._table(columns, block.first_line + np.arange(size)), read_more=read_more)

    def _texts(self, data: bytes, paths: list[FieldPath]) -> dict[FieldPath, pa.Array]:
        names = [str(place) for place in range(self._width)]
        wanted = {path: names[self._names.index(path[0])] for path in paths}
        kinds = dict.fromkeys(wanted.values(), pa.string())
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=self._delimiter),
            pyarrow.csv.ConvertOptions(include_columns=list(kinds), column_types=kinds),
        )
        return {path: table[name].combine_chunks() for path, name in wanted.items()}

    def _column(self, path: FieldPath, texts: pa.Array) -> Column:
        if path in self._numeric - self._labels and (plain := self._with_points(texts)) is not None:
            with suppress(pa.ArrowInvalid):
                if np.isfinite(numbers := from_arrow(plain.cast(pa.float64()), np.float64)).all():
                    return numbers
        return _coded(texts)

    def _with_points(self, texts: pa.Array) -> pa.Array | None:
        """Numbers as Arrow reads them, or None if each cell needs a closer look."""
        if self._text.mark is None:
            marked = texts.filter(pc.or_(pc.match_substring(texts, "."), pc.match_substring(texts, ",")))
            self._text.learn_mark(marked[:1000].to_pylist())
            if self._text.mark is None:
                return None if len(marked) else texts
        if self._text.mark == ".":
            return texts
        return None if pc.any(pc.match_substring(texts, ".")).as_py() else pc.replace_substring(texts, ",", ".")

    def _irregular(self, block: Block, problems: Problems) -> tuple[Table, Block]:
        """The block's rows, and its last lines if a quote in them is still open."""
        text = block.data.decode("utf-8", "surrogateescape")
        reader = csv.reader(io.StringIO(text + _END, newline="\n"), delimiter=self._delimiter, skipinitialspace=True)
        lines, needed = text.count("\n"), max(self._places.values(), default=0) + 1
        rows, origin, read = [], [], 0
        for row in reader:
            if reader.line_num > lines:
                break
            line, read = block.first_line + read, reader.line_num
            if not "".join(row).strip() or [cell.strip() for cell in row] == self._header:
                continue
            if len(row) < needed or "".join(row[self._width :]).strip():
                problems[line] = Refused(
                    f"the header has {self._width} cells, and this row {len(row)}", Reason.MALFORMED
                )
            else:
                rows.append(row)
                origin.append(line)
        columns = {path: as_column([row[place] for row in rows]) for path, place in self._places.items()}
        held = block.data.split(b"\n", read)[-1] if read < lines else b""

        def read_more(paths: list[FieldPath], chosen: np.ndarray) -> dict[FieldPath, Column]:
            padded = [rows[row] + [""] * (self._width - len(rows[row])) for row in chosen.tolist()]
            places = {path: self._names.index(path[0]) for path in paths}
            return {path: as_column([row[place] for row in padded]) for path, place in places.items()}

        table = replace(self._table(columns, np.array(origin, np.int64)), read_more=read_more)
        if self._fields.keeps_rows:
            table = replace(table, whole=[(self._names, (row + [""] * self._width)[: self._width]) for row in rows])
        return table, Block(held, block.first_line + read)

    def _table(self, columns: dict[FieldPath, Column], origin: np.ndarray) -> Table:
        for path in self._numeric:
            if isinstance(column := columns[path], Coded):
                self._text.learn_mark(column.values)
        return Table(self.layout, columns, origin, self._text)
