"""What the flags ask of the experiment."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from spdstream.experiment.cohort import REWARD
from spdstream.experiment.results import Earned
from spdstream.policy.snapshot import Rollout

_DEFAULT_SHARE = 0.1


@dataclass(frozen=True)
class Plan:
    """`stated` is whether any flag spoke of arms. A limit in `guards` is on a rise if above 0, else on a fall.

    A `max_loss` of None is no guard on the reward. An automatic one allows for the `outlay`, which is the most that a
    policy of this phase has planned to invest in a unit. `earlier` is what the phases before this one earned.
    """

    rollout: Rollout = field(default_factory=Rollout)
    max_loss: float | Literal["auto"] | None = "auto"
    stated: bool = False
    unit_name: str = "unit"
    guards: Mapping[str, float] = field(default_factory=dict)
    settle: float | None = None
    segments: tuple[str, ...] = ()
    one_step: bool = False
    outlay: float = 0.0
    learning_budget: float | None = None
    action_parts: tuple[str, ...] = ()
    earlier: tuple[Earned, ...] = ()

    @property
    def limits(self) -> dict[str, float]:
        """The fixed part of every guard's limit. A limit of −0.0 is one on any fall."""
        loss = self.outlay if self.max_loss == "auto" else self.max_loss
        return ({} if loss is None else {REWARD: -float(loss)}) | dict(self.guards)

    def share_allowed(self, metric: str) -> float:
        """The share of the control's own total by which that limit is widened."""
        return _DEFAULT_SHARE if metric == REWARD and self.max_loss == "auto" else 0.0
