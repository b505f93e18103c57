"""What the checks on a log are given, and what they give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spdstream.data.frame import Frame
from spdstream.data.labels import Label
from spdstream.policy.encoding import StateEncoder


class Doubt(NamedTuple):
    """A warning about a log. If it is `unsafe`, the forecast may be far off, and proves nothing."""

    text: str
    unsafe: bool = False


@dataclass(frozen=True)
class Survey:
    """Some of a log's rows, in random order. Every array has one entry for each row.

    `state` holds raw fields, where the log has them. For a table, `label` numbers each row's state.
    Of the fields `outside` the state, `effects` are known to follow the action, and the reward reads `operands`.
    Where rows form episodes, `last` marks each episode's last row so far, unless a flag ended it there, and `early`
    those of them that the log's own end does not explain.
    `order` is a row's step, or else its time, or else its place in the log. `flags` are the user's names for the
    episode, the step, the time, the cluster and the probability.
    `probability` is the logged one of each row's action, or NaN.
    """

    actions: tuple[Label, ...]
    action: np.ndarray
    reward: np.ndarray
    state: Frame
    label: np.ndarray | None
    outside: Frame
    effects: frozenset[str]
    operands: frozenset[str]
    last: np.ndarray
    early: np.ndarray
    unit: np.ndarray | None
    order: np.ndarray
    cluster: np.ndarray | None
    recipe: StateEncoder | None
    flags: Mapping[str, str | None]
    probability: np.ndarray | None = None

    def only(self, rows: np.ndarray) -> "Survey":
        columns = {name: column for name, column in vars(self).items() if isinstance(column, np.ndarray | Frame)}
        return replace(self, **{name: column[rows] for name, column in columns.items()})  # type: ignore[arg-type]

    @property
    def suspects(self) -> list[str]:
        """The fields outside the state that the old rule may have read."""
        return [name for name in self.outside.names if name not in self.effects]
