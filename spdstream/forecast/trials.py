"""Tests one frozen policy after another on what arrives next, and remembers the last that proved better."""

from collections import deque
from dataclasses import asdict, replace
from statistics import NormalDist
from typing import Any

from spdstream.data.batch import Batch
from spdstream.data.limits import Limits
from spdstream.forecast.estimate import MOST_UNSEEN, Estimate
from spdstream.forecast.holdout import Holdout
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.policy import Policy
from spdstream.policy.snapshot import timestamp
from spdstream.runtime.background import Job
from spdstream.runtime.storage import StateDict

FALSE_PROOF_RISK = 0.025  # over all looks, for ever: what one side of a single 95% interval risks
_SHORTEST, _LONGEST = 2_000, 4_000_000
_HISTORY = 200
_NO_LIMITS = Limits(max_states=2**30, max_actions=2**30)  # the learner has already applied its own


class Trials:
    """A trial is half as long as its policy's own log, within bounds. It is looked at when a quarter, half and
    all of that has arrived.
    """

    def __init__(self) -> None:
        self._holdout = Holdout(_NO_LIMITS)
        self._looking: Job[Estimate] | None = None
        self._next_look = self._length = 0
        self._about: dict[str, Any] = {}
        self.looks = 0
        self.candidate: Policy | None = None
        self.proven: Policy | None = None
        self.history: deque[dict[str, Any]] = deque(maxlen=_HISTORY)

    @property
    def due(self) -> bool:
        return self.candidate is not None and self._holdout.transitions >= self._next_look

    @property
    def latest(self) -> dict[str, Any]:
        """The last look that gave a number, or else why there is none."""
        found = next((look for look in reversed(self.history) if look["problem"] is None), None)
        if not found and self.history and not self.history[-1]["problem"].startswith("too little"):
            return self.history[-1]
        seen = self._holdout.transitions
        needed = f"{seen:,} of {self._next_look:,} fresh transitions" if self.candidate else "no policy to test yet"
        return found or asdict(Estimate(seen, problem=f"too little data: {needed}"))

    def offer(self, policy: Policy) -> None:
        """Begin a trial of `policy`, which has seen everything so far, unless one is under way."""
        if self.candidate is None and policy.transitions:
            self.candidate, self._holdout = policy, Holdout.for_policy(policy, _NO_LIMITS)
            self._length = min(max(policy.transitions // 2, _SHORTEST), _LONGEST)
            self._next_look, self._about = self._length // 4, {"since": timestamp(), "version": None}

    def published(self, policy: Policy, version: int) -> None:
        """Take note of the version that the candidate goes by, if this is it."""
        own = (
            policy.snapshot.pinned is None
            and self.candidate
            and policy.snapshot.states is self.candidate.snapshot.states
        )
        if own and not self._about.get("version"):
            self._about["version"] = version

    def of_version(self, version: int) -> dict[str, Any] | None:
        """The last look at that version that gave a number."""
        looks = (look for look in reversed(list(self.history)) if look.get("version") == version)
        return next((look for look in looks if look["problem"] is None), None)

    def observe(self, batch: Batch) -> None:
        # A replay can outrun the looks, and what a full trial would add is not worth its cost.
        if self.candidate is not None and self._holdout.transitions < self._length:
            self._holdout.add(batch, self.candidate.snapshot.learner.get("categories"))

    def look(
        self, unsafe: str | None = None, may_prove: bool = True, earlier: Dataset | None = None
    ) -> Estimate | None:
        """None while a forecast from raw fields, which takes seconds, goes on in the background.

        While the log is `unsafe`, for the reason given, nothing is proven.
        `earlier` rows give the fresh ones their pasts.
        """
        assert self.candidate is not None
        self._looking = self._looking or Job(self._holdout.evaluation(self.candidate, earlier=earlier))
        if not self._looking.finished(0 if self._holdout.raw or self.candidate.snapshot.memory else None):
            return None
        job, self._looking, proved = self._looking, None, False
        try:
            result = replace(job.result(), unsafe=unsafe)
        except (ArithmeticError, ValueError) as error:
            result = Estimate(self._holdout.transitions, problem=f"no forecast: {error}")
        if result.lift is not None and result.standard_error is not None and result.unseen_share is not None:
            # Look k may be wrong with chance risk / (k (k + 1)), and these add up to the risk.
            self.looks += 1
            margin = -NormalDist().inv_cdf(FALSE_PROOF_RISK / (self.looks * (self.looks + 1)))
            proved = result.lift > margin * result.standard_error and result.unseen_share <= MOST_UNSEEN
        if (proved := proved and not unsafe) and may_prove:
            self.proven = self.candidate
        self.history.append(
            asdict(result)
            | self._about
            | {"at": timestamp(), "trained_on": self.candidate.transitions, "proved": proved}
        )
        if result.transitions >= self._length:
            self.candidate, self._holdout = None, Holdout(_NO_LIMITS)
        self._next_look = min(2 * max(self._next_look, result.transitions), self._length)
        return result

    def forget_policies(self) -> None:
        """What was proven under other aims proves nothing now."""
        self.candidate = self.proven = None

    def abandon(self) -> None:
        """End the trial under way, and drop its rows, which no longer stand."""
        if self._looking is not None:
            self._looking.call_off()
        self.candidate, self._looking, self._holdout = None, None, Holdout(_NO_LIMITS)

    def dump(self) -> StateDict:
        return {
            "candidate": self.candidate and self.candidate.to_json(),
            "proven": self.proven and self.proven.to_json(),
            "fresh": self._holdout.dump(),
            "next_look": self._next_look,
            "length": self._length,
            "looks": self.looks,
            "about": self._about,
            "history": list(self.history),
        }

    def restore(self, tree: StateDict) -> None:
        self.candidate, self.proven = (tree[name] and Policy.from_json(tree[name]) for name in ("candidate", "proven"))
        if self.candidate:
            self._holdout = Holdout.for_policy(self.candidate, _NO_LIMITS)
        self._holdout.restore(tree["fresh"])
        self._next_look, self._length, self.looks = tree["next_look"], tree["length"], tree["looks"]
        self._about = tree.get("about", {})
        self.history.extend(tree["history"])
