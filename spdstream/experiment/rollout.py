"""Owns the shares of the arms: as the flags set them, as an operator changes them, and as the experiment proves."""

import logging
from dataclasses import dataclass, field
from typing import Any

import msgspec
from msgspec.structs import replace

from spdstream.policy.snapshot import Rollout
from spdstream.runtime.storage import Tree

log = logging.getLogger(__name__)

_STEPS = (0.1, 0.25, 0.5, 1.0)
_LEAST_CONTROL = 0.1
_MORE_EVIDENCE = 1.5  # times the information at the last step


@dataclass(frozen=True)
class Plan:
    """What the flags ask for. `stated` is whether any of them was given."""

    rollout: Rollout = field(default_factory=Rollout)
    max_loss: float | None = None
    stated: bool = False
    unit_name: str = "unit"


class Steering:
    """A change at run time outlives restarts, until the flags themselves change."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.rollout = plan, plan.rollout
        self._information = 0.0

    def set(self, share: float | None) -> None:
        """None is automatic, and 0 is the off switch, which stops the explorers too."""
        learned = max(self.rollout.learned, _STEPS[0]) if share is None else share
        explorers = self.plan.rollout.explorers if learned else 0.0
        self.rollout = replace(self.rollout, learned=learned, explorers=explorers, auto=share is None, halted=None)

    def steer(self, result: dict[str, Any]) -> None:
        """Act on the experiment's latest result."""
        if result["lift"] is None or result["ended_at"]:
            self._information = 0.0
            return
        rollout, limit = self.rollout, self.plan.max_loss
        if limit is not None and result["lift_high"] < -limit and rollout.learned:
            why = f"a loss of at least {-result['lift_high']:.3g} a unit was proven, so every unit gets its default"
            self.rollout = replace(rollout, learned=0.0, explorers=0.0, auto=False, halted=why)
            log.error("%s", why)
        elif rollout.auto and result["lift_low"] > 0 and not result["wrong_sizes"]:
            widest = round(1 - rollout.explorers - _LEAST_CONTROL, 6)
            wider = min(next(step for step in (*_STEPS, 1.0) if step > rollout.learned or step == 1), widest)
            # Widening takes units out of the comparison, so the evidence is counted from its lowest point since.
            self._information = min(self._information, result["information"])
            if wider > rollout.learned and result["information"] >= _MORE_EVIDENCE * self._information:
                self.rollout, self._information = replace(rollout, learned=wider), result["information"]
                log.info("the gain is proven, so the rollout widens to %.0f%% of units", 100 * wider)

    def dump(self) -> Tree:
        return msgspec.to_builtins(
            {"planned": self.plan.rollout, "rollout": self.rollout, "information": self._information}
        )

    def restore(self, tree: Tree) -> None:
        if msgspec.convert(tree["planned"], Rollout) == self.plan.rollout:
            self.rollout, self._information = msgspec.convert(tree["rollout"], Rollout), tree["information"]
