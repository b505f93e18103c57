"""What a learner that does all its work at once answers to the service's questions about background work."""

from collections.abc import Callable
from typing import Any

import numpy as np


class SynchronousLearner:
    trouble: str | None = None
    busy = False
    live = False  # whether a service runs it
    explorers = False  # whether a policy should also say what explorers try
    on_trial = False  # whether an experiment judges its policies

    survivors: Any = None
    budgets: Any = None
    planned_budgets: Any = None  # if set, policies keep these limits instead of those of `budgets`
    money_budgets: Any = ()  # a table needs no splits for them

    @property
    def capped_rewards(self) -> int:
        """How many rewards lie so far beyond all others that they are capped."""
        return 0

    def set_censored(self, survivors: Any) -> None:
        """Take note of rows whose episodes go on, but whose next states are not known yet.

        An episode that ends is counted at once and these are not, which would overstate how often episodes end.
        """
        self.survivors = survivors

    def poll(self) -> None:
        """Take over what the background has finished."""

    def refine(self, seconds: float) -> bool:
        """Use idle time. Returns whether more would help."""
        return False

    def catch_up(self, progress: Callable[[float], None] | None = None) -> None:
        """Wait until every row has been stepped on."""

    def expect_more(self, seconds: float) -> None:
        """It keeps up with any source."""

    def never_wait(self) -> None:
        """Let no refit hold up learning."""
        self.live = True

    def prediction_errors(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(0, np.int64), np.zeros(0)
