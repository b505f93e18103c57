"""Looks on as records pass, for signs that they were misunderstood or cannot be trusted. It changes none."""

from spdstream.forecast.survey import Doubt, Survey
from spdstream.service.protocols import Joined
from spdstream_connectors.mapping.hints import ROWS, Hints
from spdstream_connectors.mapping.losses import Losses
from spdstream_connectors.mapping.mapper import Mapper
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.surveying import Surveyor
from spdstream_connectors.mapping.ties import Ties


class Inspector:
    def __init__(self, mapper: Mapper, whole_log: bool = False) -> None:
        self._mapper = mapper
        rows, limits = mapper.rows, mapper.limits
        self.hints, self._surveyor = Hints(rows.fields, limits), Surveyor(rows, limits)
        self.ties = Ties(rows, mapper.outcome_rows, limits)
        self.losses = Losses(rows.fields, limits, whole_log)

    @property
    def warnings(self) -> list[str]:
        refuted = self.hints.refuted() if self.hints.rows >= ROWS else None
        return [*self.hints.warnings, *self.ties.warnings, *filter(None, [refuted])]

    @property
    def doubts(self) -> list[Doubt]:
        """The ledger checks the ids of the rows that go to it."""
        return self.losses.doubts + ([] if self._mapper.files_rows else self.hints.about_ids)

    @property
    def surveyed(self) -> int:
        return self._surveyor.seen

    def observe(self, parsed: Parsed, joined: Joined) -> None:
        """`joined` holds the transitions that the records have finished, and the records that were refused."""
        self.ties.observe(parsed)
        if not parsed.are_outcomes:
            self._surveyor.observe(parsed.tables, parsed.problems)
            self.hints.observe(parsed.tables, joined.batch)
            self.losses.observe(parsed.tables, joined.problems)

    def survey(self) -> Survey | None:
        return self._surveyor.survey()
