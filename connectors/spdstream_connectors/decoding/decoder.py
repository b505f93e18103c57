"""Decodes runs of records, each on its own: a bad one never touches its neighbours."""

import logging
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spdstream.data.columns import Problems, column_of_values
from spdstream.data.labels import printable
from spdstream.data.limits import Limits, Refused, quoted
from spdstream.policy.encoding import FieldPath, field_paths, value_at
from spdstream.service.protocols import TOMBSTONE, TopicPartition, Values
from spdstream_connectors.decoding.envelopes import Skipped, is_array_row, opened, transitions_in, with_outbox_payload
from spdstream_connectors.decoding.formats import WORTH_A_SCAN, Format
from spdstream_connectors.decoding.framing import LONGEST, framing_of, other_framing
from spdstream_connectors.decoding.json_format import Json
from spdstream_connectors.decoding.own import MARK, take_own_records
from spdstream_connectors.decoding.pairs import keyed
from spdstream_connectors.decoding.templates import Columns, Reading, Template
from spdstream_connectors.mapping.cells import Cells
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.layout import Layout, find_layout
from spdstream_connectors.mapping.own_records import OwnTable
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.roles import Table

if TYPE_CHECKING:  # its HTTP client is slow to import
    from spdstream_connectors.decoding.registry import Registry

log = logging.getLogger(__name__)

_TEMPLATES = 32
_FAILED_SAMPLES = 8  # in one run, before the rest is left to the general parser
_LONGEST_SAMPLE = 1 << 16
_KEPT_PATHS = 100_000  # in all the shapes whose layouts are remembered
_JSON = Json()
_FLAT = frozenset({str, int, float, bool, type(None)})
_NO_REGISTRY = "the record has Schema Registry framing, but is not JSON; set --schema-registry"


class RecordDecoder:
    """Records of `outcome_topic` are outcomes, under their own field names."""

    def __init__(
        self,
        fields: Fields,
        limits: Limits,
        registry: "Registry | None" = None,
        scans: bool = True,
        quiet: bool = False,
        outcome_topic: str | None = None,
        are_outcomes: bool = False,
    ) -> None:
        self._limits, self._registry, self._quiet = limits, registry, quiet
        self._features, self._are_outcomes = fields.features, are_outcomes
        self._fields = fields.for_outcomes() if are_outcomes else fields
        self._scans = scans and not self._fields.keeps_rows
        self._by_topic: dict[str, RecordDecoder] = {}
        if outcome_topic:
            self._by_topic[outcome_topic] = RecordDecoder(fields, limits, registry, scans, quiet, are_outcomes=True)
        self._cells, self._by_key = Cells(limits), not self._fields.names_a_place
        self._templates: list[tuple[Template, Reading]] = []
        self._kept_paths = 0
        self._layouts: dict[tuple[Any, ...], Layout] = {}
        # Once `i` has been seen beside `state`, a record that lacks `state` must not have `i` taken for it.
        self._not_guessed: set[FieldPath] = set()
        self.chosen: list[dict[str, str]] = []

    def decode(self, values: Values, stream: TopicPartition | None = None) -> Parsed:
        if stream and stream.topic in self._by_topic:
            return self._by_topic[stream.topic].decode(values)
        limits, problems = self._limits, Problems()
        too_long, tombstones = values.lengths > limits.max_record_bytes, values.lengths == TOMBSTONE
        problems.note(too_long, lambda record: limits.exceeded("max_record_bytes", f"{values.lengths[record]} bytes"))
        skipped = Counter(tombstone=int(np.count_nonzero(tombstones)))
        pending = ~(too_long | tombstones)
        tables: list[Table] = []
        useful = [known for known in self._templates if self._scan(*known, values, pending, tables, skipped)]
        own: list[OwnTable] = []
        if not self._fields.keeps_rows:
            pending |= too_long  # a decision stays refused, but it was served, so the ledger must know its place
            own = take_own_records(values, pending, problems, self._features, self._scans)
            pending &= ~too_long
        if self._registry:
            self._registry.fetch(_framings(values, np.flatnonzero(pending)))
        failed = 0
        while self._scans and len(useful) < _TEMPLATES and failed < _FAILED_SAMPLES:
            if len(left := np.flatnonzero(pending)) < WORTH_A_SCAN:
                break
            new = self._template(values[left[failed * len(left) // _FAILED_SAMPLES]])
            matched = self._scan(*new, values, pending, tables, skipped) if new else 0
            useful += [new] if new and matched > 1 else []
            failed += matched < WORTH_A_SCAN // 4
        self._templates = useful or self._templates
        tables += self._parsed(values, np.flatnonzero(pending), problems, skipped)
        return Parsed(tables, problems, skipped, own, self._are_outcomes)

    def _parsed(self, values: Values, records: np.ndarray, problems: Problems, skipped: Counter[str]) -> list[Table]:
        groups: dict[Layout, list[tuple[int, int, dict[str, Any]]]] = {}
        for record, value in zip(records.tolist(), values.each(records), strict=True):
            try:
                for place, (layout, row) in enumerate(self._rows(value)):
                    groups.setdefault(layout, []).append((record, place, row))
            except Refused as error:
                problems[record] = error.with_traceback(None)
            except Skipped as skip:
                skipped[skip.reason] += 1
        tables = []
        for layout, found in groups.items():
            origin, places, rows = zip(*found, strict=True)
            whole = [(list(row), list(row.values())) for row in rows] if self._fields.keeps_rows else None
            read = partial(_columns_of, rows.__getitem__)
            columns = read(layout.paths, np.arange(len(rows)))
            tables.append(Table(layout, columns, np.array(origin), self._cells, whole, read, np.array(places)))
        return tables

    def _rows(self, value: bytes) -> list[tuple[Layout, dict[str, Any]]]:
        found = []
        for row in transitions_in(self._format(value).parse(value)):
            row = keyed(row) if self._by_key and not _FLAT.issuperset(map(type, row.values())) else row
            if (layout := self._layout(row)).lacking:
                layout = self._layout(row := with_outbox_payload(row))
            found += [(layout, one) for one in _rows_in(row, layout)]
        return found

    def _format(self, value: bytes) -> Format:
        if not (framing := framing_of(value)):
            return other_framing(value) or _JSON
        return self._registry.format_of(framing) if self._registry else Json(len(framing), otherwise=_NO_REGISTRY)

    def _scan(
        self,
        template: Template,
        reading: Reading,
        values: Values,
        pending: np.ndarray,
        tables: list[Table],
        skipped: Counter[str],
    ) -> int:
        """Adds the pending records that fit to `tables` or `skipped`, and returns how many did."""
        if np.count_nonzero(pending) < (1 if tables else WORTH_A_SCAN):
            return 0
        columns, origin = reading(values, pending)
        if template.layout is None:
            skipped[str(template.opened.skipped)] += len(origin)
        elif len(origin):
            read_more = partial(_more_columns, template, values, origin)
            tables.append(Table(template.layout, columns, origin, self._cells, read_more=read_more))
        return len(origin)

    def _template(self, sample: bytes) -> tuple[Template, Reading] | None:
        if len(sample) > _LONGEST_SAMPLE or MARK in sample:
            return None
        try:
            format, layout = self._format(sample), None
            if not (inside := opened(document := format.parse(sample))).skipped:
                if not (type(inside.content) is dict or is_array_row(inside.content)):
                    return None
                layout = self._layout(row := transitions_in(document)[0])
                if (layout.lacking and "payload" in row) or self._has_pairs(row, layout):
                    return None
        except Refused:
            return None
        template = Template(format, sample, inside, layout)
        return (template, reading) if (reading := template.reading(layout.paths if layout else [])) else None

    def _has_pairs(self, row: dict[str, Any], layout: Layout) -> bool:
        """Whether records of this shape may hold keys and values, which only the general parser reads."""
        empty = [f"{'.'.join(path)}." for path in layout.idle if value_at(row, path) == []]
        return self._by_key and (keyed(row) is not row or any(a in b for a in empty for b in self._fields.names))

    def _layout(self, row: dict[str, Any]) -> Layout:
        shape = tuple(field_paths(row) if dict in map(type, row.values()) else row)
        if (layout := self._layouts.get(shape)) is None:
            paths = field_paths(row)
            layout = find_layout(self._fields, paths, self._not_guessed)
            if (kept := self._kept_paths + len(paths) + 100) > _KEPT_PATHS:
                self._layouts, kept = {}, len(paths)
            self._kept_paths = kept
            # Shapes that differ only in fields of no interest share a layout, and so a table.
            same = (known for known in self._layouts.values() if known.matches(layout))
            layout = self._layouts[shape] = next(same, layout)
            if not layout.lacking and len(self.chosen) < 10 and (names := layout.names()) not in self.chosen:
                self._not_guessed |= {path for path in paths if len(path[-1]) == 1} - set(layout.paths)
                self.chosen.append(names)
                if not self._quiet:
                    log.info("reading %s", printable(describe_choice(names)))
        return layout


def _framings(values: Values, records: np.ndarray) -> list[bytes]:
    """The distinct ones."""
    heads = Values(values.buffer, values.starts, values.lengths.clip(max=LONGEST))
    return list(filter(None, dict.fromkeys(map(framing_of, heads.each(records)))))


def _rows_in(record: dict[str, Any], layout: Layout) -> list[dict[str, Any]]:
    """A record whose reward is a list holds columns, as RLlib's batches do."""
    paths = layout.roles.get("reward") or layout.roles.get("cost")
    if not paths or type(rewards := record.get(paths[0][0])) is not list or len(paths[0]) > 1:
        return [record]
    lists = {path[0]: column for path in layout.paths if type(column := record[path[0]]) is list}
    if any(path[0] not in lists for path in layout.roles.get("action", [("",)])):
        return [record]
    for name, column in lists.items():
        if len(column) != len(rewards):
            raise Refused(
                f"the record holds columns, but {quoted(name)} has {len(column)} rows for {len(rewards)} rewards"
            )
    return [record | {name: column[row] for name, column in lists.items()} for row in range(len(rewards))]


def describe_choice(names: dict[str, str]) -> str:
    return "; ".join(f"{role} from {name}" for role, name in names.items())


def _more_columns(
    template: Template, values: Values, origin: np.ndarray, paths: list[FieldPath], rows: np.ndarray
) -> Columns:
    """Of some rows that the template has matched before."""
    if reading := template.reading(paths):
        columns, matched = reading(values.only(origin[rows]), np.ones(len(rows), bool))
        if len(matched) == len(rows):
            return columns
    return _columns_of(lambda row: transitions_in(template.format.parse(values[origin[row]]))[0], paths, rows)


def _columns_of(row_at: Callable[[int], dict[str, Any]], paths: list[FieldPath], rows: np.ndarray) -> Columns:
    chosen = list(map(row_at, rows.tolist()))
    return {
        path: column_of_values([row.get(path[0]) if len(path) == 1 else value_at(row, path) for row in chosen])
        for path in paths
    }
