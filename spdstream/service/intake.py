"""Takes records in: decodes them, sets the bad ones aside, and learns the rest."""

import logging
import math
import time
from collections import Counter, deque
from collections.abc import Collection
from typing import Any

import msgspec

from spdstream.data.batch import Batch
from spdstream.data.labels import printable
from spdstream.deciding.arms import ARMS
from spdstream.experiment.analysis import Experiment
from spdstream.experiment.rollout import Plan, Steering
from spdstream.forecast.drift import DriftWatch
from spdstream.forecast.trials import Trials
from spdstream.policy import Policy
from spdstream.policy.snapshot import timestamp
from spdstream.runtime.storage import Tree
from spdstream.service.checking import Checker
from spdstream.service.protocols import (
    DeadLetter,
    DeadLetterSink,
    Decoded,
    Decoder,
    Learner,
    Original,
    Position,
    Records,
    Stream,
)
from spdstream.service.spending import Spending

log = logging.getLogger(__name__)

_MEAN_REWARD_SPAN = 10_000  # transitions
_WAITING_BYTES = 8 << 20
_MOST_LOST = 0.1
_WARN_EVERY = 30.0
_ONE_DRIFT_LASTS = 60.0


class Intake:
    """Everything here moves together with `positions`, and is checkpointed with them."""

    def __init__(
        self,
        learner: Learner,
        decoder: Decoder,
        dead_letters: DeadLetterSink,
        plan: Plan | None = None,
        answers: str = "",
    ) -> None:
        self.learner, self.decoder, self._dead_letters = learner, decoder, dead_letters
        learner.never_wait()
        self.trials, self.steering = Trials(), Steering(plan or Plan())
        self.experiment = Experiment(self.steering.rollout)
        self.deciding = self.steering.plan.stated
        self.checker, self.spending = Checker(decoder, answers), Spending(learner.budgets or ())
        self.served: Policy | None = None
        self.total_reward = 0.0
        self.positions: dict[Stream, Position] = {}
        self.refused: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self.recent: deque[dict[str, Any]] = deque(maxlen=20)
        self.mean_reward: float | None = None
        self.drifts = 0
        self.drifted_at: str | None = None
        self._drift = DriftWatch(learner.prediction_errors)
        self._waiting: list[DeadLetter] = []
        self._waiting_bytes = 0
        self._unreported: Counter[str] = Counter()
        self._records_since_warning = 0
        self._warned = self._drifted = -math.inf

    def take(self, records: Records, unread: Collection[Stream] | None = ()) -> None:
        """Raises `Unavailable` or `OSError` with nothing changed."""
        if self._waiting_bytes > _WAITING_BYTES:
            self.store_dead_letters()
        decoded = self.decoder.decode(records.values, records.stream, unread)
        decoded.number(records)
        batch, problems = decoded.without(self.learner.refusals(decoded.batch)), decoded.problems
        if len(batch):
            self._learn(batch)
        for record in sorted(problems):
            value, key, headers = records.original(record) if records.original else Original(records.values[record])
            self._refuse(
                DeadLetter(records.stream, int(records.offsets[record]), value, problems[record], key, headers)
            )
        self._take_joined(decoded)
        self.skipped += Counter(missed=records.missed, truncated=records.truncated)
        self.positions = self.positions | {records.stream: records.after}
        self._records_since_warning += len(records.values)

    def settle(self) -> bool:
        """Call when no stream has anything unread. Returns whether that finished or dropped anything."""
        decoded = self.decoder.settle()
        self._take_joined(decoded)
        return decoded.joined is not None or decoded.skipped.total() > 0

    def steer(self) -> None:
        """Look at the experiment, and change the shares if that calls for it."""
        if self.experiment.begun:
            self.steering.steer(self.experiment.look())
        self.experiment.follow(self.steering.rollout)

    @property
    def warnings(self) -> list[str]:
        return [*self.decoder.warnings, *(doubt.text for doubt in self.checker.doubts)]

    @property
    def losses(self) -> str | None:
        lost = sum(self.skipped[reason] for reason in ("unstitched", "late"))
        if lost < 100 or lost <= _MOST_LOST * (lost + self.learner.transitions):
            return None
        late = self.skipped["late"] > self.skipped["unstitched"]
        why = (
            "came too late; raise --outcome-wait"
            if late
            else "met no next row; raise --episode-expiry or --max-open-episodes"
        )
        return f"{lost / (lost + self.learner.transitions):.0%} of the rows were lost: they {why}"

    def store_dead_letters(self) -> None:
        """They wait for the checkpoint, so that a crash seldom repeats them."""
        if self._waiting:
            self._dead_letters.store(self._waiting)
            self._waiting, self._waiting_bytes = [], 0

    def report_refusals(self) -> None:
        if not self._unreported or time.monotonic() < self._warned + _WARN_EVERY:
            return
        refused, records = self._unreported.total(), self._records_since_warning
        reason = self._unreported.most_common(1)[0][0]
        example = next((item for item in reversed(self.recent) if item["reason"] == reason), self.recent[-1])
        most = 2 * refused > records
        log.log(
            logging.ERROR if most else logging.WARNING,
            "%s%d of the last %d records were refused, mostly as %s. For example %s[%d] offset %d: %s",
            "MOST RECORDS ARE REFUSED: " if most else "",
            *(refused, records, reason),
            *(example[name] for name in ("topic", "partition", "offset", "error")),
        )
        self._unreported.clear()
        self._warned, self._records_since_warning = time.monotonic(), 0

    def status(self) -> dict[str, Any]:
        return {
            "transitions": self.learner.transitions,
            "rejected": self.refused.total(),
            "rejected_by_reason": dict(self.refused),
            "recent_rejections": list(self.recent),
            "skipped": dict(self.skipped),
            "states": self.learner.n_states,
            "pairs": self.learner.n_pairs,
            "open_episodes": self.decoder.open_episodes,
            "mean_reward": self.mean_reward,
            "drift": {"signals": self.drifts, "last_at": self.drifted_at},
            "experiment": self.experiment.result | {"unit_name": self.steering.plan.unit_name},
            "rollout": msgspec.to_builtins(self.steering.rollout)
            | {"active": self.deciding, "max_loss": self.steering.plan.max_loss},
            "total_reward": self.total_reward,
            "warnings": self.warnings,
            "spending": self.spending.status(),
            "lift": self.trials.latest | {"unsafe": self.checker.unsafe},
            "lift_history": list(self.trials.history),
        }

    def dump(self) -> Tree:
        return {
            "learner": self.learner.dump(),
            "decoder": self.decoder.dump(),
            "trials": self.trials.dump(),
            "checker": self.checker.dump(),
            "spending": self.spending.dump(),
            "deciding": {
                "active": self.deciding,
                "total_reward": self.total_reward,
                "steering": self.steering.dump(),
                "experiment": self.experiment.dump(),
            },
            "positions": [[*stream, *position] for stream, position in self.positions.items()],
            "tally": {
                "refused": list(self.refused.items()),
                "skipped": list(self.skipped.items()),
                "recent": list(self.recent),
                "mean_reward": self.mean_reward,
                "drifts": self.drifts,
                "drifted_at": self.drifted_at,
            },
        }

    def restore(self, tree: Tree) -> None:
        self.learner.restore(tree["learner"])
        self.decoder.restore(tree["decoder"])
        self.trials.restore(tree["trials"])
        self.positions = {Stream(*row[:2]): Position(*row[2:]) for row in tree["positions"]}
        if deciding := tree.get("deciding"):
            self.deciding, self.total_reward = self.deciding or deciding["active"], deciding["total_reward"]
            self.steering.restore(deciding["steering"])
            self.experiment.restore(deciding["experiment"])
            self.experiment.follow(self.steering.rollout)
        if "checker" in tree:
            self.checker.restore(tree["checker"])
            self.spending.restore(tree["spending"])
        tally = tree["tally"]
        self.refused, self.skipped = Counter(dict(tally["refused"])), Counter(dict(tally["skipped"]))
        self.recent.extend(tally["recent"])
        self.mean_reward, self.drifts, self.drifted_at = (tally["mean_reward"], tally["drifts"], tally["drifted_at"])

    def _take_joined(self, decoded: Decoded) -> None:
        self.skipped += decoded.skipped
        self.experiment.observe(decoded.entered, decoded.earned)
        self.deciding = self.deciding or self.experiment.begun
        for entered in decoded.entered:
            self.spending.observe_arm(entered.action[entered.arm == ARMS.index("learned")])
        if (batch := decoded.joined) is not None:
            refusals = self.learner.refusals(batch)
            self.skipped += Counter(over_limit=len(refusals))
            if len(batch := batch[refusals.good_rows(len(batch))]):
                self._learn(batch)

    def _learn(self, batch: Batch) -> None:
        # One change sets the detector off several times while its window shrinks.
        if self._drift.observe(batch) and time.monotonic() > self._drifted + _ONE_DRIFT_LASTS:
            self.drifts, self.drifted_at, self._drifted = self.drifts + 1, timestamp(), time.monotonic()
            log.warning("drift: the system no longer behaves as learned; a half-life makes the learner follow it")
        self.learner.learn_many(batch)
        self.trials.observe(batch)
        if not self.experiment.begun:  # with arms, a budget binds only the learned one
            self.spending.observe(batch, self.served)
        size, total = batch.transitions, batch.total_reward
        self.total_reward += total
        share = max(-math.expm1(-size / _MEAN_REWARD_SPAN), size / self.learner.transitions)
        mean = total / size
        self.mean_reward = mean if self.mean_reward is None else self.mean_reward + share * (mean - self.mean_reward)

    def _refuse(self, letter: DeadLetter) -> None:
        reason = letter.problem.reason.value
        self.refused[reason] += 1
        self._unreported[reason] += 1
        self._waiting.append(letter)
        self._waiting_bytes += (
            len(letter.value) + len(letter.key or b"") + sum(len(v or b"") for _, v in letter.headers) + 500
        )
        self.recent.append(
            letter.stream._asdict()
            | {"offset": letter.offset, "reason": reason, "error": printable(str(letter.problem)), "at": timestamp()}
        )
