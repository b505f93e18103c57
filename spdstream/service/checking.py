"""Checks the stream as `fit` checks a file, in the background, each time that the rows surveyed have grown by half."""

from collections.abc import Callable

from spdstream.forecast.checks import Doubt, doubts_about
from spdstream.runtime.background import Job
from spdstream.runtime.storage import StateDict
from spdstream.service.anonymous import without_values
from spdstream.service.protocols import Inspector

_CONCLUSIVE_ROWS = 30_000


class Checker:
    """A survey begins anew after a restart, so earlier doubts stand until it is as large as the one that raised them.

    `answers` are the flags by which a user answers doubts. When they change, the doubts are dropped.
    `of_the_ledger` gives the ledger's own reason why the lift is unsafe, if it has one.
    """

    def __init__(
        self, inspector: Inspector, answers: str = "", of_the_ledger: Callable[[], str | None] = lambda: None
    ) -> None:
        self._inspector, self._answers, self._of_the_ledger = inspector, answers, of_the_ledger
        self._job: Job[list[Doubt]] | None = None
        self._begun_at = self._raised_at = self._glanced_at = 0
        self.doubts: list[Doubt] = []
        self._at_a_glance: list[Doubt] = []

    @property
    def busy(self) -> bool:
        return self._job is not None

    @property
    def unsafe(self) -> str | None:
        return next((doubt.text for doubt in self._at_a_glance + self.doubts if doubt.unsafe), self._of_the_ledger())

    @property
    def warnings(self) -> list[str]:
        return [*self._inspector.warnings, *(doubt.text for doubt in self._at_a_glance + self.doubts)]

    def poll(self) -> None:
        if self._glanced_at != self._inspector.surveyed:
            self._glanced_at, self._at_a_glance = self._inspector.surveyed, self._inspector.doubts
        if self._job is None and self._inspector.surveyed > 1.5 * self._begun_at:
            self._begun_at, survey = self._inspector.surveyed, self._inspector.survey()
            self._job = Job(lambda progress: doubts_about(survey)) if survey else None
        if self._job is not None and self._job.finished(0.05):
            job, self._job = self._job, None
            try:
                found = job.result()
            except (ArithmeticError, ValueError) as error:
                cause = without_values(str(error))  # a doubt is logged
                found = [Doubt(f"the stream could not be checked ({cause}), so the lift is unsafe", unsafe=True)]
            if self._begun_at >= self._raised_at or any(doubt.unsafe for doubt in found):
                self.doubts, self._raised_at = found, min(self._begun_at, _CONCLUSIVE_ROWS) if found else 0

    def dump(self) -> StateDict:
        return {"answers": self._answers, "doubts": [list(doubt) for doubt in self.doubts], "rows": self._raised_at}

    def restore(self, tree: StateDict) -> None:
        if tree["answers"] == self._answers:
            self.doubts, self._raised_at = [Doubt(*doubt) for doubt in tree["doubts"]], tree["rows"]
