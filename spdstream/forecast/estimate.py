"""What an evaluation on a log gives."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

from spdstream.policy.render.numbers import to_precision, with_interval

LEAST_TRANSITIONS = 100
LEAST_REWARDS = 10
MOST_UNSEEN = 0.1
TIED_SHARE = 0.75  # an action that is logged this often, beside the commonest, is as usual as that
FEW_LARGE_REWARDS = f"too little data: under {LEAST_REWARDS} transitions hold most of the reward's variance"
_ASSUMPTIONS = {
    "used": "The fields are not the whole state, so the forecast also reads each unit's past.",
    "unknown": "The forecast assumes that the fields hold all that an action changes. Rows with their unit, as "
    "--episode gives them, would test that.",
}
Z95 = NormalDist().inv_cdf(0.975)


class Lift(NamedTuple):
    """A policy's value less a `baseline`'s, and the standard error of that difference."""

    lift: float
    baseline: float
    error: float

    @property
    def interval(self) -> tuple[float, float]:
        return self.lift - Z95 * self.error, self.lift + Z95 * self.error


@dataclass(frozen=True)
class Estimate:
    """Values are returns from the states of the fresh data. `lift_low` to `lift_high` is a 95% interval.

    `unseen_share` is the part of the policy's decisions that the data says nothing about; they count as logged
    ones. With too little data the numbers are None, and `problem` says why. `unsafe` names a fault of the log that
    may put the lift far outside its interval.

    `usual_lift`, from `usual_low` to `usual_high`, is the lift over always taking the log's usual action. If
    `from_starts`, it is counted from the start of episodes.

    `past` is "used" if the units' pasts showed hidden state and the forecast allows for it, and "unknown" if the rows
    could not be tested for that.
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
    usual_lift: float | None = None
    usual_low: float | None = None
    usual_high: float | None = None
    from_starts: bool = False
    past: str | None = None

    @classmethod
    def of(cls, transitions: int, over_log: Lift, over_usual: Lift | None, unseen_share: float) -> "Estimate":
        lift, logged_value, error = over_log
        found = cls(transitions, logged_value + lift, logged_value, lift, *over_log.interval, error, unseen_share)
        if over_usual is None:
            return found
        low, high = over_usual.interval
        return replace(found, usual_lift=over_usual.lift, usual_low=low, usual_high=high)

    def over_usual(self, baseline: str = "the log's usual action") -> str:
        """The second lift in words."""
        if self.usual_lift is None or self.usual_low is None or self.usual_high is None:
            return f"Over {baseline}, there is no forecast."
        if abs(self.usual_lift) <= self.usual_high - self.usual_low <= 1e-5 * abs(self.value or 0):
            return f"Over {baseline}, there is no lift: the policy does the same in these rows."
        lift, interval = with_interval(self.usual_lift, self.usual_low, self.usual_high)
        where = ", from the start of episodes" * self.from_starts
        return f"Over {baseline}{where}: {'UNSAFE ' * bool(self.unsafe)}lift {lift} (95% interval {interval})."

    def assumption(self) -> str | None:
        """What it assumes about the units' pasts, in words."""
        return _ASSUMPTIONS.get(self.past or "") if self.lift is not None else None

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
        f"{lift.unseen_share:.0%} of the policy's decisions are not in the fresh data: it takes actions, or goes to "
        "states, that the log did not try, and the lift cannot count what happens there"
    ]


def verdict_on(lift: Estimate | None, warnings: list[str], comparison: str | None = None) -> str:
    """What to do with a policy, and why. `comparison` is what the actions' means show, if the log has no state."""
    test = "Test it first with `decide`, which keeps a control group"
    if lift is None:
        return f"{test}: {comparison or 'nothing here shows that it is better'}. --holdout 0.2 gives a forecast."
    if lift.lift_low is None or lift.lift_high is None:
        return f"{test}: there is {lift.problem}."
    if lift.unsafe:
        return f"{test}: the forecast is unsafe until the warnings are answered."
    if lift.lift_high < 0:
        return "Do not use this policy: it is forecast to do worse than the log."
    if lift.usual_high is not None and lift.usual_high < 0:
        return "Do not use this policy: it is forecast to do worse than always taking the log's usual action."
    if warnings or (lift.unseen_share or 0) > MOST_UNSEEN:
        return f"{test}: the warnings cast doubt on the forecast."
    if lift.lift_low <= 0:
        return f"{test}: the forecast cannot tell it from the log."
    if lift.usual_low is None or lift.usual_low <= 0:
        return f"{test}: it beats the log, but the forecast cannot tell it from always taking the log's usual action."
    return (
        "Use this policy: it is forecast to do better than the log and than its usual action, if the log holds all "
        "that the old rule read."
    )
