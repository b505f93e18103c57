"""Keeps the arms' shares in step with the latest look at the experiment."""

from typing import Any

import msgspec

from spdstream.experiment.plan import Plan
from spdstream.experiment.results import ARMED, NOBODY_YET, Result
from spdstream.experiment.rollout import Steering, compares
from spdstream.runtime.storage import Tree

_NO_CONTROL = "no unit is in the control arm; lower the rollout or --explorers, so that a tenth are"


class Experimenting:
    """It is `active` once a flag, a command or a decision has shown that there are arms."""

    def __init__(self, plan: Plan, salt_is_given: bool = True) -> None:
        self.steering, self.active, self._salt_is_given = Steering(plan), plan.stated, salt_is_given
        self._result = Result()
        self.blinded_by: str | None = None  # why the ledger cannot be studied

    @property
    def result(self) -> Result:
        phase = self.steering.rollout.phase
        return self._result if self._result.phase == phase else Result(phase=phase)

    @property
    def proves_a_gain(self) -> bool:
        """Of what is being served now. An experiment that has ended says nothing of that."""
        return self.result.verdict == "gain" and compares(self.steering.rollout)

    def take(self, result: Result, forecast: float | None) -> None:
        self._result = result
        self.steering.steer(result, forecast)

    def set_share(self, share: float | None) -> None:
        self.steering.set(share)
        self.active = True

    @property
    def trouble(self) -> dict[str, str | None]:
        result, guards = self.result, self._guards()
        # Before the first unit has entered nothing is at risk, unless units come and cannot enter.
        quiet = (ARMED, "off", "not set", *[NOBODY_YET] * (not result.contamination.old_phase))
        dead = [f"the {arm} cannot be guarded: {state}" for arm, state in guards.items() if state not in quiet]
        return {
            "guard": next(iter(dead), None),
            "experiment": result.why
            if result.verdict == "unsound" and compares(self.steering.rollout)
            else result.outlier,
        }

    def status(self) -> dict[str, Any]:
        steering, plan, guards = self.steering, self.steering.plan, self._guards()
        own = {"began_at": steering.began_at, "ended_at": steering.ended_at, "unit_name": plan.unit_name}
        own |= {"guard": guards["learned arm"], "explorers_guard": guards["explorers"]}
        flags = {"active": self.active, "max_loss": plan.max_loss, "guards": dict(plan.guards)}
        return {
            "experiment": msgspec.to_builtins(self.result) | own,
            "rollout": msgspec.to_builtins(steering.rollout) | flags,
        }

    def dump(self) -> Tree:
        return {"active": self.active, "steering": self.steering.dump(), "result": msgspec.json.encode(self._result)}

    def restore(self, tree: Tree) -> None:
        self.active = self.active or tree["active"]
        self._result = msgspec.json.decode(tree["result"], type=Result)
        self.steering.restore(tree["steering"], self._salt_is_given)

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
