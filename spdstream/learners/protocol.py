"""What the commands and the service ask of any learner."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.columns import Problems
from spdstream.policy import Policy
from spdstream.runtime.storage import StateDict

Progress = Callable[[float], None]


class Learner(Protocol):
    """All that `fit` needs."""

    @property
    def transitions(self) -> int: ...

    @property
    def trouble(self) -> str | None: ...

    def refusals(self, batch: Batch) -> Problems: ...

    def learn_many(self, rows: Any) -> None: ...

    def catch_up(self, progress: Progress | None = None) -> None: ...

    def set_censored(self, survivors: Batch) -> None: ...

    def policy(self, time_limit: float | None = None, progress: Progress | None = None) -> Policy: ...

    def dump(self) -> StateDict: ...

    def restore(self, tree: StateDict) -> None: ...


class LiveLearner(Learner, Protocol):
    """One that a loop can keep running: it works in idle time or in the background, and can be watched."""

    explorers: bool
    on_trial: bool
    budgets: Any
    planned_budgets: Any
    money_budgets: Any

    @property
    def n_states(self) -> int: ...

    @property
    def n_pairs(self) -> int: ...

    @property
    def capped_rewards(self) -> int: ...

    @property
    def busy(self) -> bool:
        """Whether work in the background will give a newer policy."""

    def never_wait(self) -> None: ...

    def expect_more(self, seconds: float) -> None: ...

    def poll(self) -> None: ...

    def refine(self, seconds: float) -> bool:
        """Use idle time. Returns whether more would help."""

    def prediction_errors(self, rows: Any) -> tuple[np.ndarray, np.ndarray]: ...
