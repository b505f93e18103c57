"""What the analysis is given: the units of one phase, the shares that they lived under, and what they earned."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

CONTROL, LEARNED, EXPLORER, LEFT_OUT = range(4)  # the first three as in ARMS
REWARD = "reward"


class Epoch(NamedTuple):
    """The shares from `start` until the next epoch's."""

    start: float
    learned: float
    explorers: float

    @property
    def compares(self) -> bool:
        return 0 < self.learned + self.explorers < 1 - 1e-9


class Units(NamedTuple):
    """Arrays of shape (units,). Only `last_seen` can depend on the arm.

    `point` is the unit's hash, or NaN if somebody else's hash put it in `arm`. `value` is what the policy expected of
    it at entry, or NaN, and `prior` what it earned before. `segments` hold its fields at entry, as texts.
    """

    key: np.ndarray
    point: np.ndarray
    arm: np.ndarray
    entered: np.ndarray
    last_seen: np.ndarray
    value: np.ndarray
    prior: np.ndarray
    segments: Mapping[str, np.ndarray] = {}


class Cohort(Protocol):
    """Some of the units. A phase comes as one or more cohorts, of which the first is a random sample of all."""

    @property
    def units(self) -> Units: ...

    def sums(self, metric: str, after: float, until: float, age: float) -> np.ndarray:
        """Each unit's total in that stretch, from its entry until it was `age` old."""


class View(NamedTuple):
    """One comparison: of a metric, over the stretch after `after` and up to `until`.

    It takes the units that had entered by `entered_by`, and that kept their arm throughout the stretch. With `unmoved`
    they must have kept it since entry. `segment` is a field and its value. If `pooled`, every unit that has ever been
    outside the control counts as learned.
    """

    after: float
    until: float
    metric: str = REWARD
    entered_by: float = np.inf
    unmoved: bool = False
    age: float = np.inf
    segment: tuple[str, str] | None = None
    pooled: bool = False


def arm_bounds(epochs: list[Epoch]) -> np.ndarray:
    """Shape (first epoch, last epoch, 4): between which points a unit stays in one arm over those epochs.

    They are the learned arm's upper bound, the control's two, and the explorers' lower one. A unit is in the control
    only if no earlier epoch had it elsewhere, because an arm's effect carries over.
    """
    explorers = np.array([epoch.explorers for epoch in epochs])
    learned = np.minimum([epoch.learned for epoch in epochs], 1 - explorers)
    bounds = np.zeros((len(epochs), len(epochs), 4))
    for last in range(len(epochs)):
        control = learned[: last + 1].max(), 1 - explorers[: last + 1].max()
        for first in range(len(epochs)):
            lived = slice(min(first, last), last + 1)
            bounds[first, last] = learned[lived].min(), *control, 1 - explorers[lived].min()
    return bounds


def arms_within(points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """`bounds` has one more axis than `points`, of length 4, as `arm_bounds` gives."""
    arms = np.full(np.broadcast_shapes(points.shape, bounds.shape[:-1]), LEFT_OUT)
    arms[(points >= bounds[..., 1]) & (points < bounds[..., 2])] = CONTROL
    arms[points < bounds[..., 0]] = LEARNED
    arms[points >= bounds[..., 3]] = EXPLORER
    return arms
