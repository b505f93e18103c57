"""Looks on as records pass, for signs that they were misunderstood or cannot be trusted. It changes none."""

from spdstream.data.batch import Batch
from spdstream.data.limits import Limits
from spdstream.forecast.checks import Survey
from spdstream_connectors.mapping.hints import ROWS, Hints
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.rows import RowReader
from spdstream_connectors.mapping.surveying import Surveyor


class Inspector:
    def __init__(self, rows: RowReader, limits: Limits) -> None:
        self.hints, self._surveyor = Hints(rows.fields, limits), Surveyor(rows, limits)

    @property
    def warnings(self) -> list[str]:
        refuted = self.hints.refuted() if self.hints.rows >= ROWS else None
        return [*self.hints.warnings, *filter(None, [refuted])]

    @property
    def surveyed(self) -> int:
        return self._surveyor.seen

    def observe(self, parsed: Parsed, batch: Batch) -> None:
        """`batch` holds the transitions that the records have finished."""
        if not parsed.are_outcomes:
            self._surveyor.observe(parsed.tables, parsed.problems)
            self.hints.observe(parsed.tables, batch)

    def survey(self) -> Survey | None:
        return self._surveyor.survey()
