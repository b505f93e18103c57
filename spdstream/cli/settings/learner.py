"""How to learn."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from spdstream.cli.settings.base import Settings, names, seconds, setting


class BudgetSettings(Settings):
    name: str
    costs: dict[str, float]
    limit: float


class LearnerSettings(Settings):
    gamma: float | None = setting(None, "The discount per step: 0.95, or 1 with a horizon.")
    look_ahead: Annotated[float | None, BeforeValidator(seconds)] = setting(
        None, "Discount by time, in seconds or as 180d: a reward this far ahead counts 37%.", gt=0
    )
    horizon: int | None = setting(None, "The number of decisions in an episode, if that is fixed.")
    caution: float = setting(1.0, "How near to stay to the log where data is thin; 0 trusts every average.")
    explore: float = setting(0.0, "The share of decisions drawn uniformly.")
    actions: Annotated[list[Any], BeforeValidator(names)] = setting([], "The actions to explore, with commas between.")
    budgets: list[BudgetSettings] = setting([], "Limits on the mean cost of a decision.")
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
