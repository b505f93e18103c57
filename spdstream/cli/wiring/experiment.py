"""Settings as the plan of an experiment."""

from typing import TYPE_CHECKING

from spdstream.cli import settings
from spdstream.policy.snapshot import Rollout

if TYPE_CHECKING:
    from spdstream.experiment.rollout import Plan


def plan(given: settings.DecidingSettings) -> "Plan":
    from spdstream.experiment.rollout import Plan

    auto = given.rollout == "auto"
    rollout = Rollout(0.1 if auto else float(given.rollout), given.explorers, given.salt, auto)
    stated = given.model_fields_set & {"rollout", "explorers", "max_loss", "salt"}
    return Plan(rollout, given.max_loss, bool(stated), given.unit_name)
