"""Runs the experiment on a live stream, and keeps the arms' shares in step with it."""

from collections.abc import Sequence
from typing import Any

import msgspec

from spdstream.deciding.records import Exposures, Outcomes
from spdstream.experiment.analysis import Experiment
from spdstream.experiment.rollout import Plan, Steering
from spdstream.runtime.storage import Tree


class Experimenting:
    """It is `active` once a flag, a command or a decision has shown that there are arms."""

    def __init__(self, plan: Plan) -> None:
        self.steering, self.experiment = Steering(plan), Experiment(plan.rollout)
        self.active = plan.stated

    @property
    def begun(self) -> bool:
        return self.experiment.begun

    def observe(self, exposures: Sequence[Exposures], outcomes: Outcomes | None) -> None:
        self.experiment.observe(exposures, outcomes)
        self.active = self.active or self.begun

    def steer(self) -> None:
        """Look at the experiment, and change the shares if that calls for it."""
        if self.begun:
            self.steering.steer(self.experiment.look())
        self.experiment.follow(self.steering.rollout)

    def set_share(self, share: float | None) -> None:
        self.steering.set(share)
        self.experiment.follow(self.steering.rollout)
        self.active = True

    def status(self) -> dict[str, Any]:
        plan, rollout = self.steering.plan, msgspec.to_builtins(self.steering.rollout)
        return {
            "experiment": self.experiment.result | {"unit_name": plan.unit_name},
            "rollout": rollout | {"active": self.active, "max_loss": plan.max_loss},
        }

    def dump(self) -> Tree:
        return {"active": self.active, "steering": self.steering.dump(), "experiment": self.experiment.dump()}

    def restore(self, tree: Tree) -> None:
        self.active = self.active or tree["active"]
        self.steering.restore(tree["steering"])
        self.experiment.restore(tree["experiment"])
        self.experiment.follow(self.steering.rollout)
