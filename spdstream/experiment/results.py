"""What a look at the experiment finds. The status holds it under the same names."""

from typing import Literal

import msgspec

ARMED = "armed"
NOBODY_YET = "no unit has entered yet"

Verdict = Literal["waiting", "unsound", "unclear", "gain", "loss"]


class Rate(msgspec.Struct, frozen=True):
    """A unit in a period, learned less control."""

    rate: float | None = None
    rate_low: float | None = None
    rate_high: float | None = None


class SegmentRate(Rate, frozen=True, kw_only=True):
    field: str
    value: str
    units: int


class PeriodRate(Rate, frozen=True, kw_only=True):
    until: float


class LiftAtAge(msgspec.Struct, frozen=True):
    seconds: float
    lift: float
    error: float


class Breach(msgspec.Struct, frozen=True):
    """A proven move of `metric` the wrong way by `at_least` a unit, within the last `seconds`."""

    arm: str
    metric: str
    at_least: float
    rises: bool
    seconds: float


class Contamination(msgspec.Struct, frozen=True):
    """`two_arms` and `old_phase` are of the latest period, in which there were `recent_units`.

    `dated_early` counts the stray decisions that are dated long before the rest.
    """

    recent_units: int = 0
    two_arms: int = 0
    old_phase: int = 0
    other_salt: int = 0
    outcomes_left_out: int = 0
    dated_early: int = 0


class Earned(msgspec.Struct, frozen=True):
    """By all `units` outside the control, over the old rule. `by_the_old_rule` is what all would have brought."""

    since: float
    until: float
    total: float
    low: float
    high: float
    error: float
    by_the_old_rule: float
    units: int
    control_units: int


class Learning(msgspec.Struct, frozen=True):
    """The learning budget in money, and this phase's `cost` in the year up to `until`, which a settled gain lowers.

    `ahead` is what it would cost to have every unit explore for the time that a cost takes to show. `control`
    is the share of units that have never left it, and `most` the explorers' greatest share for now. `policy_loses`
    says that the learned arm is probably behind the control, which is less than proven. `explored` is the explorers'
    mean share over the last year, of which the time before this phase counts as none.
    """

    allowed: float
    cost: float
    error: float
    control: float
    ahead: float | None
    error_ahead: float | None
    may_widen: bool
    until: float
    most: float = 1.0
    policy_loses: bool = False
    explored: float = 1.0


class Result(Rate, frozen=True, kw_only=True):
    """The rate is over the `window` seconds up to `until`, and the lifts are totals a unit since it entered.

    `why` explains the verdict. `widens_from` is the learned share that has now held for long enough to be widened.
    While the phase is `young`, it is no fault that a guard has too little to go by. Only `outlier` names a unit.
    `earned` is of the phase's last year.
    """

    phase: int = 0
    units: dict[str, int] = msgspec.field(default_factory=lambda: {"control": 0, "learned": 0, "explorer": 0})
    moved: int = 0
    wrong_sizes: bool = False
    contamination: Contamination = msgspec.field(default_factory=Contamination)
    verdict: Verdict = "waiting"
    why: str = NOBODY_YET
    problem: str | None = NOBODY_YET
    widens_from: float | None = None

    period: float | None = None
    window: float | None = None
    until: float | None = None
    settle: float | None = None
    one_off: bool = False
    raw_rate: float | None = None
    rate_for_all: float | None = None
    detectable: dict[str, float] = {}

    lift: float | None = None
    lift_low: float | None = None
    lift_high: float | None = None
    raw_lift: float | None = None
    total: float | None = None
    information: float = 0.0
    explorers_lift: float | None = None
    explorers_lift_low: float | None = None
    explorers_lift_high: float | None = None

    earned: Earned | None = None
    learning: Learning | None = None
    advice: str | None = None

    young: bool = True
    guard: str = NOBODY_YET
    explorers_guard: str = NOBODY_YET
    breaches: tuple[Breach, ...] = ()
    outlier: str | None = None

    metrics: dict[str, Rate] = {}
    segments: tuple[SegmentRate, ...] = ()
    by_period: tuple[PeriodRate, ...] = ()
    by_age: tuple[LiftAtAge, ...] = ()
