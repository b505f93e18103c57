"""What an evaluation on a log gives."""

from dataclasses import dataclass
from statistics import NormalDist

from spdstream.policy.render.numbers import to_precision, with_interval

LEAST_TRANSITIONS = 100
LEAST_REWARDS = 10
MOST_UNSEEN = 0.1
FEW_LARGE_REWARDS = f"too little data: under {LEAST_REWARDS} transitions hold most of the reward's variance"
Z95 = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True)
class Estimate:
    """Values are returns from the states of the fresh data. `lift_low` to `lift_high` is a 95% interval.

    `unseen_share` is the part of the policy's decisions that the data says nothing about; they count as logged
    ones. With too little data the numbers are None, and `problem` says why. `unsafe` names a fault of the log that
    may put the lift far outside its interval.
    """

    transitions: int
    value: float | None = None
    logged_value: float | None = None
    lift: float | None = None
    lift_low: float | None = None
    lift_high: float | None = None
    standard_error: float | None = None
    unseen_share: float | None = None
    problem: str | None = None
    unsafe: str | None = None

    def __str__(self) -> str:
        if self.problem:
            return self.problem
        assert self.lift is not None and self.lift_low is not None and self.lift_high is not None
        lift, interval = with_interval(self.lift, self.lift_low, self.lift_high)
        value, logged = (
            to_precision(number or 0, self.lift_high - self.lift_low) for number in (self.value, self.logged_value)
        )
        return (
            f"{'UNSAFE ' * bool(self.unsafe)}lift {lift} (95% interval {interval}): value {value} against {logged} as "
            f"logged, on {self.transitions:,} fresh transitions; unseen share {self.unseen_share:.1%}"
        )


def lift_warnings(lift: Estimate | None) -> list[str]:
    if lift is None or lift.unseen_share is None or lift.unseen_share <= MOST_UNSEEN:
        return []
    return [
        f"{lift.unseen_share:.0%} of the policy's decisions are not in the fresh data, and the lift leaves them out"
    ]
