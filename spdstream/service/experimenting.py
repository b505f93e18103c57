"""Keeps the arms' shares in step with the latest look at the experiment."""

import heapq
from typing import Any

import msgspec

from spdstream.experiment.plan import Plan
from spdstream.experiment.results import ARMED, NOBODY_YET, Result
from spdstream.experiment.rollout import Steering, compares
from spdstream.policy import Policy
from spdstream.runtime.storage import StateDict

_NO_CONTROL = "no unit is in the control arm; lower the rollout or --explorers, so that a tenth are"
_DOMINATED = (
    "one unit dominates the raw figures; `spdstream rollout` and `experiment.outlier` in the status say which, "
    "to a caller who may read the ledger"
)


class Experimenting:
    """It is `active` once a flag, a command or a decision has shown that there are arms."""

    def __init__(self, plan: Plan, salt_is_given: bool = True) -> None:
        self.steering, self.active, self._salt_is_given = Steering(plan), plan.stated, salt_is_given
        self._result, self._doubt = Result(), 1.0
        self.blinded_by: str | None = None  # why the ledger cannot be studied

    @property
    def result(self) -> Result:
        phase = self.steering.rollout.phase
        return self._result if self._result.phase == phase else Result(phase=phase)

    @property
    def has_a_control(self) -> bool:
        return self.active and compares(self.steering.rollout)

    @property
    def proves_a_gain(self) -> bool:
        """Of what is being served now. An experiment that has ended says nothing of that."""
        return self.result.verdict == "gain" and compares(self.steering.rollout)

    def take(self, result: Result, forecast: float | None) -> None:
        self._result = result
        self.steering.steer(result, forecast, self._doubt)

    def note_served(self, policy: Policy | None) -> None:
        """So that the default guard allows for what it plans to invest."""
        if policy is not None:
            self.steering.allow_for(policy.snapshot.learner.get("outlay", 0.0))
            self._doubt = _doubt_of(policy.remembering or policy)

    def set_share(self, share: float | None) -> None:
        self.steering.set(share)
        self.active = True

    @property
    def trouble(self) -> dict[str, str | None]:
        result = self.result
        is_unsound = result.verdict == "unsound" and compares(self.steering.rollout)
        return {
            "guard": None if self._is_excused else self._unguarded(),
            "experiment": result.why if is_unsound else _DOMINATED if result.outlier else None,
        }

    @property
    def warnings(self) -> list[str]:
        """What is worth knowing, and no reason to wake anybody."""
        found = [self._unguarded() if self._is_excused and self.active else None]
        if early := self.result.contamination.dated_early:
            found.append(f"a wrong clock dated {early:,} of the decisions long before the rest; they begin no phase")
        return list(filter(None, found))

    def status(self) -> dict[str, Any]:
        steering, plan, guards = self.steering, self.steering.plan, self._guards()
        own = {"began_at": steering.began_at, "ended_at": steering.ended_at, "unit_name": plan.unit_name}
        own |= {"guard": guards["learned arm"], "explorers_guard": guards["explorers"]}
        is_default = plan.max_loss == "auto"
        flags = {"active": self.active, "max_loss": None if is_default else plan.max_loss, "guards": dict(plan.guards)}
        flags |= {"default_guard": is_default, "outlay": plan.outlay, "learning_budget": plan.learning_budget}
        return {
            "experiment": msgspec.to_builtins(self.result) | own,
            "rollout": msgspec.to_builtins(steering.rollout) | flags,
        }

    def dump(self) -> StateDict:
        return {"active": self.active, "steering": self.steering.dump(), "result": msgspec.json.encode(self._result)}

    def restore(self, tree: StateDict) -> None:
        self.active = self.active or tree["active"]
        self._result = msgspec.json.decode(tree["result"], type=Result)
        self.steering.restore(tree["steering"], self._salt_is_given)

    @property
    def _is_excused(self) -> bool:
        """Whether only the default guard is on, and nobody could expect it to act."""
        plan, rollout, result = self.steering.plan, self.steering.rollout, self.result
        if plan.max_loss != "auto" or plan.guards:
            return False
        if not self.active or rollout.learned >= 1:  # there are no arms, or the operator has ended the experiment
            return True
        return result.young and compares(rollout) and not (self.blinded_by or result.contamination.old_phase)

    def _unguarded(self) -> str | None:
        # Before the first unit has entered nothing is at risk, unless units come and cannot enter.
        quiet = (ARMED, "off", "not set", *[NOBODY_YET] * (not self.result.contamination.old_phase))
        dead = (f"the {arm} cannot be guarded: {state}" for arm, state in self._guards().items() if state not in quiet)
        return next(dead, None)

    def _guards(self) -> dict[str, str]:
        rollout, result = self.steering.rollout, self.result
        arms = {
            "learned arm": (rollout.learned, result.guard),
            "explorers": (rollout.explorers, result.explorers_guard),
        }
        if not self.steering.plan.limits:
            return dict.fromkeys(arms, "not set")
        return {
            arm: "off" if not share else (self.blinded_by or state) if compares(rollout) else _NO_CONTROL
            for arm, (share, state) in arms.items()
        }


def _doubt_of(policy: Policy) -> float:
    """Over the commonest states, the share of an explorer's draws that the policy would not make."""
    entries = heapq.nlargest(1000, policy.snapshot.states, key=lambda entry: entry.visits)
    agreed = (entry.visits * sum(map(min, entry.optimistic, entry.probabilities)) for entry in entries)
    return 1 - sum(agreed) / (sum(entry.visits for entry in entries) or 1)
