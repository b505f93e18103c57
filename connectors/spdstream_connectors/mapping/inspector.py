"""Looks on as records pass, for signs that they were misunderstood or cannot be trusted. It changes none."""

from spdstream.data.batch import Batch
from spdstream.forecast.survey import Survey
from spdstream_connectors.mapping.hints import ROWS, Hints
from spdstream_connectors.mapping.mapper import Mapper
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.surveying import Surveyor
from spdstream_connectors.mapping.ties import Ties


class Inspector:
    def __init__(self, mapper: Mapper) -> None:
        rows, limits = mapper.rows, mapper.limits
        self.hints, self._surveyor = Hints(rows.fields, limits), Surveyor(rows, limits)
        self.ties = Ties(rows, mapper.outcome_rows, limits)

    @property
    def warnings(self) -> list[str]:
        refuted = self.hints.refuted() if self.hints.rows >= ROWS else None
        return [*self.hints.warnings, *self.ties.warnings, *filter(None, [refuted])]

    @property
    def surveyed(self) -> int:
        return self._surveyor.seen

    def observe(self, parsed: Parsed, batch: Batch) -> None:
        """`batch` holds the transitions that the records have finished."""
        self.ties.observe(parsed)
        if not parsed.are_outcomes:
            self._surveyor.observe(parsed.tables, parsed.problems)
            self.hints.observe(parsed.tables, batch)

    def survey(self) -> Survey | None:
        return self._surveyor.survey()
