"""All that passes between the learner's thread and the ledger's. Neither calls the other, and nothing here changes.

The ledger's worker sends reports through a queue. The learner's thread acts on each, and then shows its `Standing`.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from spdstream.data.batch import Batch
from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Result
from spdstream.policy import Policy
from spdstream.policy.naming import Name
from spdstream.policy.snapshot import Rollout
from spdstream.service.analysis import Findings
from spdstream.service.spent import MoneyBudget, Spent
from spdstream.service.training import Learned, Relearning

Erasures = Mapping[int, float]  # by a unit's key, the time of its erasure


class Standing(NamedTuple):
    """`handled` counts the reports that have been acted on, and `failure` is why the last one could not be.

    `unread` are the sources that have more, or None if one of them may hold anything. `relearning` is the worker's to
    fill from when it is shown here. `policies` are those that only memory holds.
    """

    plan: Plan
    rollout: Rollout
    began_at: str
    handled: int = 0
    failure: str | None = None
    unread: frozenset[str] | None = None
    learned: Learned = Learned()
    relearning: Relearning | None = None
    relearning_took: float = 0.0
    is_refitting: bool = False
    served: Policy | None = None
    policies: tuple[Policy, ...] = ()
    money_budgets: tuple[MoneyBudget, ...] = ()
    withheld: Erasures = {}  # noqa: RUF012 (never changed)
    scrubbed: Erasures = {}  # noqa: RUF012 (never changed)


class Ripened(NamedTuple):
    batches: Sequence[Batch]
    learned: Learned


class RelearningDue(NamedTuple):
    look_ahead: float | None


class Gathered(NamedTuple):
    """None if the relearning was given up."""

    learned: Learned | None


class Withhold(NamedTuple):
    erasures: Erasures
    names: Collection[Name]


class Scrub(NamedTuple):
    erasures: Erasures


Report = Spent | Findings | Result | Ripened | RelearningDue | Gathered | Withhold | Scrub
