"""How to learn."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from spdstream.cli.settings.base import Settings, names, seconds, setting


class BudgetSettings(Settings):
    """With `costs`, a limit on a decision's mean cost. With a `metric`, one on that metric's sum `per` period."""

    name: str
    limit: float
    costs: dict[str, float] = {}  # noqa: RUF012 (pydantic copies it)
    metric: str | None = Field(None, pattern=r"^[A-Za-z][A-Za-z0-9_]{0,39}$")
    per: Annotated[float | None, BeforeValidator(seconds)] = Field(None, gt=0)

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> "BudgetSettings":
        if (bool(self.costs), bool(self.metric), bool(self.per)) not in ((True, False, False), (False, True, True)):
            raise ValueError("a budget needs either costs, or else a metric and per, such as per = '7d'")
        if self.metric and self.limit <= 0:
            raise ValueError("a budget in money needs a limit above 0")
        return self


class LearnerSettings(Settings):
    gamma: float | None = setting(None, "The discount per step: 0.95, or 1 with a horizon.")
    look_ahead: Annotated[float | None, BeforeValidator(seconds)] = setting(
        None, "Discount by time, in seconds or as 180d: a reward this far ahead counts 37%.", gt=0
    )
    horizon: int | None = setting(None, "The number of decisions in an episode, if that is fixed.")
    caution: float = setting(1.0, "How near to stay to the log where data is thin; 0 trusts every average.")
    explore: float = setting(0.0, "The share of decisions drawn uniformly.")
    actions: Annotated[list[Any], BeforeValidator(names)] = setting([], "The actions to explore, with commas between.")
    budgets: list[BudgetSettings] = setting([], "Limits on the mean cost of a decision, or on money in a period.")
    half_life: float | None = setting(None, "Transitions after which evidence counts half.")
    memory: bool = setting(False, "Serve rules that read each unit's past, if that past matters.")
    max_successors: int = setting(128, "Next states kept per state and action.")
    max_rules: int = setting(512, "With --features: the most rules in the policy; 16 fit on a page.")
    sample_size: int = setting(200_000, "With --features: the raw transitions kept for refits.")
    seed: int | None = setting(None, "Seeds the choice of successors, or of the sample, to keep.")
    learner: Literal["spd", "classic"] = setting("spd", "classic is the paper's algorithm as printed.")
    n_states: int | None = setting(None, "For classic: states are 0 to N-1.")
    n_actions: int | None = setting(None, "For classic: actions are 0 to N-1.")
    reward_max: float = setting(1.0, "For classic: rewards are 0 to this.")
    reweight: bool = setting(False, "For classic: weight steps by the inverse of their pair's frequency.")
