"""What the user said about the log's fields."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal

from spdstream.data.limits import quoted
from spdstream.policy import Policy
from spdstream.policy.encoding import StateEncoder
from spdstream_connectors.mapping.counted_time import TimeUnit, unit_in
from spdstream_connectors.mapping.dates import Order
from spdstream_connectors.mapping.expressions import MOST_CHARACTERS, parsed

SINGLE_ROLES = (
    "action", "reward", "cost", "done", "truncated", "count", "reward_variance", "episode", "step", "time",
    "id", "where", "cluster", "probability",
)  # fmt: skip


@dataclass(frozen=True)
class Fields:
    """A name that is None is found by its usual spellings, and one that is empty is not looked for.

    If `outcomes_follow`, a row needs no reward of its own. `outcome_names` are the names of roles in a separate log of
    outcomes. Rows that are `states`, `payments` or `anything` have only the roles that are named, and are kept
    whole.
    """

    state: tuple[str, ...] = ()
    next_state: tuple[str, ...] = ()
    action: str | None = None
    reward: str | None = None
    cost: str | None = None
    done: str | None = None
    truncated: str | None = None
    count: str | None = None
    reward_variance: str | None = None
    episode: str | None = None
    step: str | None = None
    bins: dict[str, tuple[float, ...]] = field(default_factory=dict)
    terminal: tuple[str, ...] = ()
    reward_range: tuple[float, float] | None = None
    max_open_episodes: int = 1_000_000
    episode_expiry: float | None = None
    features: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    effects: tuple[str, ...] = ()
    cluster: str | None = None
    one_step: bool = False
    may_lack_state: bool = False  # then the actions are compared over all rows
    needs_next_state: bool = True  # without a discount, a row that has none is a decision on its own
    time: str | None = None
    date_order: Order | None = None
    timezone: str | None = None
    time_unit: TimeUnit | None = None
    id: str | None = None
    decision: str | None = None
    where: str | None = None
    probability: str | None = None
    default: str | None = None  # these two name a field, or else are one value for all rows
    allowed: str | None = None
    metrics: tuple[str, ...] = ()
    missing_reward: float | None = None
    ends_at_last_row: bool = False
    action_costs: dict[str, float] = field(default_factory=dict)
    outcomes_follow: bool = False
    has_outcome_log: bool = False
    outcome_names: dict[str, str] = field(default_factory=dict)
    outcome_wait: float = 60.0
    rows_are: Literal["transitions", "outcomes", "states", "payments", "anything"] = "transitions"
    look_ahead: float | None = None

    @classmethod
    def for_states(cls, policy: Policy) -> "Fields":
        lookup, recipe = policy.lookup, policy.recipe or StateEncoder(())
        tested = [name for name in lookup.inputs if any(f"{field}.".startswith(f"{name}.") for field in lookup.tested)]
        inputs, step = tuple(tested or lookup.inputs), "period" if policy.horizon else None
        codes = tuple(name for name in lookup.categories if name in inputs)
        return cls(recipe.fields, bins=recipe.bins, features=inputs, categories=codes, step=step, rows_are="states")

    def for_outcomes(self) -> "Fields":
        shared = ("episode", "time", "reward", "cost", "done", "date_order", "missing_reward", "reward_range")
        names: dict[str, Any] = {name: getattr(self, name) for name in shared} | self.outcome_names
        names["time_unit"] = self.time_counts and (self.time_unit or unit_in(names["time"]) or self.time_counts)
        return Fields(**names, timezone=self.timezone, rows_are="outcomes", outcome_names=self.outcome_names)

    def __post_init__(self) -> None:
        if self.features and (self.state or self.bins or self.terminal or self.count or self.reward_variance):
            raise ValueError("--features takes raw fields, so it excludes --state, --bin, --terminal and weighted rows")
        for name in self.categories:
            if not any(f"{name}.".startswith(f"{feature}.") for feature in self.features):
                raise ValueError(f"--categories names {quoted(name)}, which is not among --features")
        if self.one_step and (self.next_state or self.step):
            raise ValueError("--one-step takes each decision on its own, so it excludes --next-state and --step")
        if self.bins and not self.state:
            object.__setattr__(self, "state", tuple(self.bins))
        parts = len(self.recipe.fields) if self.recipe else 1
        if self.features and len(self.next_state) not in (0, 1, len(self.features)):
            raise ValueError("--next-state must name one object, or as many fields as --features")
        if self.next_state and not self.features and len(self.next_state) != parts:
            raise ValueError(f"--next-state must name as many fields as --state, which has {parts}")
        for name in ("step", "ends_at_last_row") if self.rows_are == "transitions" and not self.episode else ():
            if getattr(self, name):
                raise ValueError(f"--{name.replace('_', '-')} needs --episode")
        if self.episode and (self.next_state or self.count or self.reward_variance):
            raise ValueError("--episode finds each row's next state, so it excludes --next-state and weighted rows")
        if "where" in self.outcome_names and not self.episode:
            raise ValueError("outcomes are joined to decisions by their units, so --outcome-where needs --episode")
        if self.outcomes_follow and self.episode and not self.joins:
            raise ValueError("outcomes are joined to decisions by their times, so they need --time and no --step")
        if self.look_ahead and self.step:
            raise ValueError("--look-ahead puts an episode's rows in order by --time, so it excludes --step")
        if self.reward_range and self.reward_range[0] > self.reward_range[1]:
            raise ValueError("--reward-range must be LOW,HIGH with the lower number first")
        for text in (self.reward, self.cost, self.done, self.truncated, self.where, self.probability):
            if text and (len(text) > MOST_CHARACTERS or text.count("(") > 10):  # no field has such a name
                parsed(text)

    @property
    def recipe(self) -> StateEncoder | None:
        return StateEncoder(self.state, self.bins) if self.state else None

    @property
    def joins(self) -> bool:
        """Whether an episode's rows are put in order by their times."""
        return bool(self.episode and self.time and not self.step)

    @property
    def time_counts(self) -> TimeUnit | None:
        """What a small number in `time` counts. The names are asked only where more than the order matters."""
        named = unit_in(self.time) or unit_in(self.outcome_names.get("time"))
        return self.time_unit or (named if self.look_ahead or self.has_outcome_log else None)

    @property
    def keeps_rows(self) -> bool:
        return self.rows_are in ("states", "payments", "anything")

    @property
    def names(self) -> list[str]:
        """All that the user named, expressions included."""
        single = filter(None, (getattr(self, role) for role in SINGLE_ROLES))
        return [*self.state, *self.next_state, *self.features, *single]

    @property
    def names_a_place(self) -> bool:
        """Whether a field is named by its place in a list, so that lists must stay lists."""
        return any(re.search(r"[^\W\d]\w*[.\[]\d+]?\.", name) for name in self.names)

    @property
    def optional_roles(self) -> set[str]:
        """Those that may be named for the sake of the other of the two logs."""
        if self.rows_are == "outcomes":
            return {"done", "cost"} - self.outcome_names.keys()
        return {"reward", "cost", "done"} if self.outcomes_follow else set()

    def meaning(self) -> dict[str, Any]:
        """What stored counts depend on, by flag."""
        return {
            "state": list(self.state),
            "next-state": list(self.next_state),
            "bin": [list(map(float, self.bins.get(name, ()))) for name in self.state] if self.bins else [],
            "features": sorted(self.features),
            "one-step": self.one_step,
            "terminal": sorted(self.terminal),
            "action-cost": [list(item) for item in sorted(self.action_costs.items())],
            **{role: getattr(self, role) for role in ("action", "reward", "cost", "episode", "step", "time")},
        }
