"""The learner's side of its exchange with the ledger's worker."""

from collections.abc import Collection
from typing import Protocol

from spdstream.experiment.results import Result
from spdstream.policy.naming import Name
from spdstream.service.analysis import Findings
from spdstream.service.experimenting import Experimenting
from spdstream.service.reports import Erasures, Gathered, RelearningDue, Report, Ripened, Scrub, Standing, Withhold
from spdstream.service.spent import Spent
from spdstream.service.training import Training


class Traces(Protocol):
    """What the state folder holds of a unit outside the ledger."""

    def withhold(self, names: Collection[Name]) -> None: ...

    def scrub(self, keys: Collection[int]) -> bool: ...


class Liaison:
    def __init__(self, training: Training, experimenting: Experimenting, traces: Traces) -> None:
        self._training = training
        self._experimenting = experimenting
        self._traces = traces
        self._handled = 0
        self._failure: str | None = None
        self._unread: frozenset[str] | None = None
        self._withheld: Erasures = {}
        self._scrubbed: Erasures = {}
        self.findings = Findings()

    def take(self, report: Report) -> None:
        self._failure = None
        try:
            self._act_on(report)
        except OSError as error:
            self._failure = str(error)
        self._handled += 1

    def hear_of(self, unread: frozenset[str] | None, all_filed: bool) -> None:
        """A source has more until what was read of it is filed."""
        if all_filed:
            self._unread = unread
        elif self._unread is not None:
            self._unread = None if unread is None else self._unread | unread

    def standing(self) -> Standing:
        training, steering = self._training, self._experimenting.steering
        return Standing(
            plan=steering.plan,
            rollout=steering.rollout,
            began_at=steering.began_at,
            handled=self._handled,
            failure=self._failure,
            unread=self._unread,
            learned=training.learned,
            relearning=training.relearning,
            relearning_took=training.relearning_took,
            is_refitting=training.refitting_since is not None,
            served=training.served,
            policies=tuple(filter(None, (training.served, training.latest, training.trials.proven))),
            money_budgets=training.money.budgets,
            withheld=self._withheld,
            scrubbed=self._scrubbed,
        )

    def _act_on(self, report: Report) -> None:
        training = self._training
        match report:
            case Findings():
                self.findings = report
            case Spent():
                training.money.spent = training.money.spent | {report.budget.name: report}
            case Result():
                self._experimenting.take(report, training.trials.latest["lift"])
            case Ripened(batches, learned):
                training.learn_ripe(batches, learned)
            case RelearningDue(look_ahead):
                training.begin_relearning(look_ahead)
            case Gathered(learned):
                training.end_relearning(learned)
            case Withhold(erasures, names):
                self._traces.withhold(names)
                self._withheld = erasures
            case Scrub(erasures):
                self._scrubbed = erasures if self._traces.scrub(erasures) else {}
