"""The learner, and what watches the transitions on their way into it."""

import logging
import math
import time
from collections.abc import Sequence
from typing import Any

from spdstream.data.batch import Batch
from spdstream.deciding.arms import ARMS
from spdstream.deciding.records import Exposures
from spdstream.forecast.drift import DriftWatch
from spdstream.forecast.trials import Trials
from spdstream.learners.protocol import LiveLearner
from spdstream.policy import Policy
from spdstream.policy.snapshot import timestamp
from spdstream.service.spending import Spending

log = logging.getLogger(__name__)

_MEAN_REWARD_SPAN = 10_000  # transitions
_ONE_DRIFT_LASTS = 60.0


class Training:
    def __init__(self, learner: LiveLearner) -> None:
        self.learner = learner
        learner.never_wait()
        self.trials, self.spending = Trials(), Spending(learner.budgets or ())
        self.served: Policy | None = None
        self.total_reward = 0.0
        self.mean_reward: float | None = None
        self.drifts = 0
        self.drifted_at: str | None = None
        self._drift, self._drifted = DriftWatch(learner.prediction_errors), -math.inf

    def spend(self, exposures: Sequence[Exposures]) -> None:
        for part in exposures:
            self.spending.observe_arm(part.action[part.arm == ARMS.index("learned")])

    def learn(self, batch: Batch, has_arms: bool) -> None:
        # One change sets the detector off several times while its window shrinks.
        if self._drift.observe(batch) and time.monotonic() > self._drifted + _ONE_DRIFT_LASTS:
            self.drifts, self.drifted_at, self._drifted = self.drifts + 1, timestamp(), time.monotonic()
            log.warning("drift: the system no longer behaves as learned; a half-life makes the learner follow it")
        self.learner.learn_many(batch)
        self.trials.observe(batch)
        if not has_arms:  # with arms, a budget binds only the learned one
            self.spending.observe(batch, self.served)
        size, total = batch.transitions, batch.total_reward
        self.total_reward += total
        share = max(-math.expm1(-size / _MEAN_REWARD_SPAN), size / self.learner.transitions)
        mean = total / size
        self.mean_reward = mean if self.mean_reward is None else self.mean_reward + share * (mean - self.mean_reward)

    def status(self) -> dict[str, Any]:
        return {
            "transitions": self.learner.transitions,
            "states": self.learner.n_states,
            "pairs": self.learner.n_pairs,
            "mean_reward": self.mean_reward,
            "total_reward": self.total_reward,
            "drift": {"signals": self.drifts, "last_at": self.drifted_at},
            "spending": self.spending.status(),
            "lift_history": list(self.trials.history),
        }
