"""What the flags ask of the experiment."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from spdstream.experiment.cohort import REWARD
from spdstream.policy.snapshot import Rollout


@dataclass(frozen=True)
class Plan:
    """`stated` is whether any flag spoke of arms. A limit in `guards` is on a rise if above 0, else on a fall."""

    rollout: Rollout = field(default_factory=Rollout)
    max_loss: float | None = None
    stated: bool = False
    unit_name: str = "unit"
    guards: Mapping[str, float] = field(default_factory=dict)
    settle: float | None = None
    segments: tuple[str, ...] = ()
    one_step: bool = False

    @property
    def limits(self) -> dict[str, float]:
        """Every guard. A limit of −0.0 is one on any fall."""
        return ({} if self.max_loss is None else {REWARD: -float(self.max_loss)}) | dict(self.guards)
