"""What the user said about the log's fields."""

from dataclasses import dataclass, field
from typing import Any

from spdstream.recipe import Recipe

SINGLE_ROLES = ("action", "reward", "cost", "done", "truncated", "count", "reward_variance", "episode", "step")


@dataclass(frozen=True)
class Fields:
    """A name that is None is found by its usual spellings, and one that is empty is not looked for."""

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
    episode_expiry: float = 7 * 24 * 3600

    def __post_init__(self) -> None:
        if self.bins and not self.state:
            object.__setattr__(self, "state", tuple(self.bins))
        parts = len(self.recipe.fields) if self.recipe else 1
        if self.next_state and len(self.next_state) != parts:
            raise ValueError(f"--next-state must name as many fields as --state, which has {parts}")
        if self.step and not self.episode:
            raise ValueError("--step needs --episode")
        if self.episode and (self.next_state or self.count or self.reward_variance):
            raise ValueError("--episode finds each row's next state, so it excludes --next-state and weighted rows")
        if self.reward_range and self.reward_range[0] > self.reward_range[1]:
            raise ValueError("--reward-range must be LOW,HIGH with the lower number first")

    @property
    def recipe(self) -> Recipe | None:
        return Recipe(self.state, self.bins) if self.state else None

    def meaning(self) -> dict[str, Any]:
        """What stored counts depend on, by flag."""
        return {
            "state": list(self.state),
            "next-state": list(self.next_state),
            "bin": [list(map(float, self.bins.get(name, ()))) for name in self.state] if self.bins else [],
            "terminal": sorted(self.terminal),
            **{role: getattr(self, role) for role in ("action", "reward", "cost", "episode", "step")},
        }
