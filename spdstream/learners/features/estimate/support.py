"""The range that the log covers, along the fields that a policy could drive beyond it."""

import math
from dataclasses import dataclass

import numpy as np

from spdstream.data.frame import TEXT, Frame
from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.embedding import Embedding


@dataclass(frozen=True)
class Bound:
    """A state is beyond an `upper` bound if its field is above `at`, and beyond a lower one if it is at most `at`."""

    field: str
    at: float
    upper: bool

    def crossed(self, states: Frame) -> np.ndarray:
        numbers = states.numbers(self.field)
        return numbers > self.at if self.upper else numbers <= self.at


def bounds_of(
    states: Frame, rows: Design, embedding: Embedding, weights: dict[str, float], config: FitConfig
) -> list[Bound]:
    """The most important first. `weights` says how much each field matters, and is infinite if the action moves it."""
    going, owners = rows[np.flatnonzero(rows.discount > 0)[:50_000]], embedding.owners
    is_free = clocks(rows, config) | ~rows.own
    bounds: list[Bound] = []
    for field in sorted(embedding.fields, key=lambda field: -weights.get(field.name, 0)):
        weight, coordinate = weights.get(field.name, 0), owners.index(field.name)
        if field.is_quantity and len(going) and weight >= config.fenced_weight and not is_free[coordinate]:
            now, later = going.point[:, coordinate], going.next_point[:, coordinate]
            if math.isinf(weight) or _wanders(now, later, config):
                numbers = (column := states.column(field.name))[column < TEXT]
                bounds += filter(None, (_bound(field.name, numbers, upper, config) for upper in (True, False)))
    return bounds


def clocks(rows: Design, config: FitConfig) -> np.ndarray:
    """By coordinate, whether it goes one way for everyone, as tenure does. Its edge only says how old the log is.

    No action stops such a field, and the units that are furthest along go on. So the old rule leaves that range too.
    """
    rows = rows[:50_000]
    going = rows.discount > 0
    moves = np.sign(rows.next_point - rows.point) * going[:, None]
    direction = np.sign(moves.sum(axis=0))
    onward = moves * direction > 0
    found = (moves * direction < 0).sum(axis=0) < config.clock_reversals * onward.sum(axis=0)
    for coordinate in np.flatnonzero(found):
        expected = np.bincount(rows.action) * onward[:, coordinate].mean()
        is_stopped = (expected >= 10) & (np.bincount(rows.action, onward[:, coordinate]) < expected / 4)
        furthest = np.argsort(-direction[coordinate] * rows.point[:, coordinate], kind="stable")[
            : len(rows) // 100 + 10
        ]
        found[coordinate] = not is_stopped.any() and going[furthest].mean() > going.mean() / 2
    return found


def usual_actions(propensity: np.ndarray) -> np.ndarray:
    """The logged rule without its experiments: only the actions that are at least half as likely as the likeliest."""
    kept = propensity * (2 * propensity >= propensity.max(axis=1, keepdims=True)).astype(float)
    return kept / kept.sum(axis=1, keepdims=True)


def _wanders(now: np.ndarray, later: np.ndarray, config: FitConfig) -> bool:
    """No policy can drive a field that never changes, nor one that is drawn anew at each step."""
    persists = np.mean((now - now.mean()) * later) > config.least_persistence * now.var()
    return bool(persists and np.mean(now != later) > 0.01)


def _bound(field: str, numbers: np.ndarray, upper: bool, config: FitConfig) -> Bound | None:
    """None at a sharp edge, such as an empty shelf: many rows have stood there, and no action led past it."""
    outward = numbers if upper else -numbers
    inside = 1 - min(config.outside_share, config.most_outside / len(numbers))
    middle, most, edge, last = np.quantile(outward, [0.5, 0.98, inside, 1], method="higher").tolist()
    if last - most <= config.sharp_edge * (most - middle):
        return None
    digits = 0 if (numbers % 1 == 0).all() else 2 - math.floor(math.log10((edge - middle) or last - middle))
    step = 10.0**-digits
    at = math.ceil(edge / step) if upper else -math.floor(edge / step) - 1
    return Bound(field, round(at * step, digits), upper)
