"""The settings that the table and the feature learner share."""

from collections.abc import Iterable
from typing import Any

from spdstream.data.limits import Limits, number_setting, positive_setting, quoted, whole_setting
from spdstream.learners.budgets import Budget, distinct_budgets
from spdstream.learners.exploration import declared_actions


class SharedSettings:
    look_ahead: float | None = None  # pickles of the first release lack it
    memory = False  # likewise

    def _configure(
        self,
        caution: float,
        explore: float,
        actions: Iterable[Any] | None,
        budgets: Iterable[Budget] | None,
        half_life: float | None,
        seed: int | None,
        limits: Limits | None,
        look_ahead: float | None,
        memory: bool,
    ) -> None:
        if memory not in (False, True):
            raise ValueError(f"memory must be True or False; got {quoted(memory)}")
        self.memory = bool(memory)
        self.caution = number_setting("caution", caution, 0, 1e6)
        self.explore = number_setting("explore", explore, 0, 1)
        self.half_life = None if half_life is None else positive_setting("half_life", half_life)
        self.look_ahead = None if look_ahead is None else positive_setting("look_ahead", look_ahead)
        self.seed = None if seed is None else whole_setting("seed", seed, 0)
        self.limits = limits
        self._limits = limits or Limits()
        self.actions = None if actions is None else declared_actions(actions, self._limits)
        self.budgets = None if budgets is None else distinct_budgets(budgets)

    def _described(self, *own: str) -> dict[str, Any]:
        """For a snapshot: the shared settings that shape a policy, and the learner's `own`."""
        names = ("gamma", "look_ahead", "horizon", "caution", "explore", "half_life", *own)
        return {name: value for name in names if (value := getattr(self, name)) is not None}
