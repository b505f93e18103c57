"""The learner, what watches the transitions on their way into it, and what it takes to learn them all anew."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec

from spdstream.data.batch import Batch
from spdstream.data.columns import Problems
from spdstream.forecast.drift import DriftWatch
from spdstream.forecast.trials import Trials
from spdstream.learners.evidence import Evidence, Sampled, admitted, evidence_for, sampled_rows
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.protocol import LiveLearner
from spdstream.learners.tabular.spd import SPD
from spdstream.ledger.steps import Tallies
from spdstream.policy import Policy
from spdstream.policy.snapshot import timestamp
from spdstream.service.holders import Holders
from spdstream.service.money import Money
from spdstream.service.protocols import Events
from spdstream.service.spending import Spending

log = logging.getLogger(__name__)

_MEAN_REWARD_SPAN = 10_000  # transitions
_ONE_DRIFT_LASTS = 60.0
_WARN_EVERY = 30.0  # seconds
_NO_ROOM = (
    "the learner has no room for more actions, states or fields; "
    "use fewer of them, or raise --max-actions or --max-states (raw fields allow 200 actions at most)"
)
_UNREADABLE = "their states lack the fields that --state names, or are past a limit"
OUTDATED = -1  # a revision that no ledger has


class Learned(msgspec.Struct, frozen=True):
    """What the learner holds of the ledger: the decisions up to `until`, as they stood at that `revision`.

    `look_ahead` is the one that their gaps called for, if no flag set the discount. `dropped` counts those of
    the decisions that the learner had no room for, and `unreadable` those that today's flags cannot read.
    """

    revision: int = 0
    until: float | None = None
    tallies: Tallies = {}
    look_ahead: float | None = None
    dropped: int = 0
    unreadable: int = 0


class Relearning(NamedTuple):
    """Another thread adds the ledger's rows to `evidence`, and those that `arrive` from elsewhere meanwhile."""

    evidence: Evidence
    holders: Holders
    arrive: deque[Batch]
    began: float


class Training:
    """`new_learner` takes a look-ahead that was drawn from the data.

    `past` is the evidence that the ledger lacks. It is kept apart once the ledger is first learned from.
    """

    def __init__(self, new_learner: Callable[[float | None], LiveLearner], money: Money | None = None) -> None:
        self.new_learner, self.money = new_learner, money or Money()
        self.use(new_learner(None))
        self.trials, self.spending = Trials(), Spending(self.learner.budgets or ())
        self.served: Policy | None = None
        self.latest: Policy | None = None
        self.past: Evidence | None = None
        self.holders = Holders(self.learner)
        self.learned = Learned()
        self.has_arms = False
        self.relearned = 0
        self.relearning_took = 0.0
        self.refitting_since: float | None = None
        self.relearning: Relearning | None = None
        self.past_reward = 0.0
        self.mean_reward: float | None = None
        self.drifts = 0
        self.drifted_at: str | None = None
        self._drifted = -math.inf
        self._refused = 0  # transitions from outside the ledger, since the start
        self._warned = -math.inf

    @property
    def dropped(self) -> dict[str, int]:
        """The ledger's decisions that were not learned, by reason. The pipeline keeps count of its own rows."""
        counts = {"over_limit": self.learned.dropped, "unreadable": self.learned.unreadable}
        return {reason: count for reason, count in counts.items() if count}

    @property
    def dropped_trouble(self) -> str | None:
        rows = self.learned.dropped + self._refused
        if not rows and self.learned.unreadable:
            return f"{self.learned.unreadable:,} of the ledger's decisions went unlearned, as {_UNREADABLE}"
        return f"{rows:,} of the rows went unlearned, as {_NO_ROOM}" if rows else None

    @property
    def is_outdated(self) -> bool:
        """Whether a setting has changed, and the learner is still to be taught anew."""
        return self.learned.revision == OUTDATED

    @property
    def total_reward(self) -> float:
        return self.past_reward + sum(tally.reward - tally.cost for tally in self.learned.tallies.values())

    def use(self, learner: LiveLearner) -> None:
        learner.never_wait()
        self.learner, self._drift = learner, DriftWatch(learner.prediction_errors)

    def poll(self) -> None:
        self.learner.poll()
        if self.refitting_since is not None and not self.learner.busy:
            self.relearning_took, self.refitting_since = time.monotonic() - self.refitting_since, None

    def spend(self, facts: Sequence[Events]) -> None:
        for part in facts:
            if part.action is not None and part.learned is not None:
                if not self.has_arms and part.columns["arm"].null_count < len(part.learned):
                    self.has_arms, self.spending = True, Spending(self.learner.budgets or ())  # without the old rule's
                self.spending.observe_arm(part.action[part.learned])

    def refusals(self, batch: Batch) -> Problems:
        """The rows from outside the ledger that there is no room for. The caller drops and counts them."""
        problems = self.learner.refusals(batch)
        if refused := admitted(batch, problems)[1]:
            self._refused += refused
            self._warn_of_dropped()
        return problems

    def learn(self, batch: Batch) -> None:
        """Transitions that the ledger does not hold."""
        self._step(batch)
        self.past_reward += batch.total_reward
        if self.past is not None:
            self.past.add(batch)
        if self.relearning is not None:
            self.relearning.arrive.append(batch)

    def learn_ripe(self, batches: Sequence[Batch], learned: Learned) -> None:
        self._set_the_past_apart()
        dropped = self.learned.dropped
        for batch in batches:
            kept, refused = admitted(batch, self.learner.refusals(batch))
            dropped += refused
            if len(kept):
                self._step(kept)
                self.holders.add(kept)
        self._hold(learned, dropped)

    def begin_relearning(self, look_ahead: float | None) -> None:
        past, evidence = self._set_the_past_apart(), evidence_for(self.new_learner(look_ahead))
        if past.transitions:
            evidence.restore(past.dump())
        self.relearning = Relearning(evidence, Holders(self.learner), deque(), time.monotonic())

    def end_relearning(self, learned: Learned | None) -> None:
        """None if it failed, and the learner stays."""
        relearning, self.relearning = self.relearning, None
        if relearning is None or learned is None:
            return
        for batch in relearning.arrive:
            relearning.evidence.add(batch)
        explorers, is_repair = self.learner.explorers, learned.revision != self.learned.revision
        learner = relearning.evidence.learner(self.latest if relearning.evidence.transitions else None)
        if isinstance(learner, SPD) and isinstance(self.learner, SPD) and not is_repair:
            learner.resume_from(self.learner)
        self.use(learner)
        self.learner.explorers = explorers
        self.holders = relearning.holders
        self._hold(learned, relearning.evidence.dropped)
        self.learner.poll()
        self.relearned, self.refitting_since = self.relearned + 1, relearning.began
        if is_repair:
            self.trials.abandon()
        if is_repair or self.mean_reward is None:
            self.mean_reward = self.total_reward / self.learner.transitions if self.learner.transitions else None
        log.log(
            logging.INFO if is_repair else logging.DEBUG, "relearned %s transitions", f"{self.learner.transitions:,}"
        )

    def earlier_rows(self) -> Dataset | None:
        """The learner's sample, if it has found hidden state and can tell which rows came first."""
        candidate = self.trials.candidate
        rows = sampled_rows(self.learner) if candidate and candidate.rules and candidate.snapshot.memory else None
        return rows if rows and (rows.time is not None or rows.step is not None) else None

    def for_everyone(self, policy: Policy) -> Policy:
        return self.holders.withheld(policy, lambda: self.past.texts() if isinstance(self.past, Sampled) else set())

    def status(self) -> dict[str, Any]:
        return {
            "transitions": self.learner.transitions,
            "states": self.learner.n_states,
            "pairs": self.learner.n_pairs,
            "capped_rewards": self.learner.capped_rewards,
            "mean_reward": self.mean_reward,
            "total_reward": self.total_reward,
            "drift": {"signals": self.drifts, "last_at": self.drifted_at},
            "spending": self.spending.status() + self.money.status(),
            "lift_history": list(self.trials.history),
        }

    def _hold(self, learned: Learned, dropped: int) -> None:
        are_more = dropped > self.learned.dropped
        self.learned = msgspec.structs.replace(learned, dropped=dropped)
        if are_more:
            self._warn_of_dropped()

    def _warn_of_dropped(self) -> None:
        if time.monotonic() >= self._warned + _WARN_EVERY:
            self._warned = time.monotonic()
            log.warning("%s", self.dropped_trouble)

    def _set_the_past_apart(self) -> Evidence:
        if self.past is None:
            self.past = evidence_for(self.new_learner(None))
            if self.learner.transitions:
                self.past.restore(self.learner.dump())
        return self.past

    def _step(self, batch: Batch) -> None:
        # One change sets the detector off several times while its window shrinks.
        if self._drift.observe(batch) and time.monotonic() > self._drifted + _ONE_DRIFT_LASTS:
            self.drifts, self.drifted_at, self._drifted = self.drifts + 1, timestamp(), time.monotonic()
            log.warning("drift: the system no longer behaves as learned; a half-life makes the learner follow it")
        self.learner.learn_many(batch)
        self.trials.observe(batch)
        if not self.has_arms:  # with arms, a budget binds only the learned one
            self.spending.observe(batch, self.served)
        size = batch.transitions
        share = max(-math.expm1(-size / _MEAN_REWARD_SPAN), size / self.learner.transitions)
        mean = batch.total_reward / size
        self.mean_reward = mean if self.mean_reward is None else self.mean_reward + share * (mean - self.mean_reward)
