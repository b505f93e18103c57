"""Takes numbers that differ only by floating-point rounding as one, such as 1.0 and 0.9999999999999999."""

import dataclasses

import numpy as np
from msgspec.structs import replace

from spdstream.data.frame import TEXT, Frame
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.policy.snapshot import Split

_ROUNDING = 1e-13  # of a number's size
_LARGEST_SCALE = 1e3


def without_near_ties(log: Dataset) -> Dataset:
    """The log as it would be with exact values."""
    state, following = log.state.cells.copy(), log.next_state.cells.copy()
    for field in range(state.shape[1]):
        state[:, field], following[:, field] = np.split(_merged(np.append(state[:, field], following[:, field])), 2)
    return dataclasses.replace(
        log,
        state=dataclasses.replace(log.state, cells=state),
        next_state=dataclasses.replace(log.next_state, cells=following),
        reward=_merged(log.reward),
    )


def allowing_for_rounding(splits: tuple[Split, ...], exact: Frame, logged: Frame) -> tuple[Split, ...]:
    """With each threshold raised just enough that 0.30000000000000004 goes the way of 0.3, if the log has it."""
    raised = {}
    for field in {split.field for split in splits if split.at is not None}:
        merged, given = exact.column(field), logged.column(field)
        raised[field] = merged[given > merged], given[given > merged]

    def allowing(split: Split) -> Split:
        if split.at is None:
            return split
        merged, given = raised[split.field]
        excess = given[merged <= split.at].max(initial=split.at) - split.at
        return (
            replace(split, at=float(f"{split.at + max(2 * excess, _ROUNDING * abs(split.at)):.15g}"))
            if excess
            else split
        )

    return tuple(map(allowing, splits))


def _merged(column: np.ndarray) -> np.ndarray:
    """Each run of near ties becomes its member with the fewest digits."""
    numeric = column < TEXT
    values = np.unique(column[numeric])
    if len(values) < 2:
        return column
    # What is left of a difference that should be 0 is small beside the other values, and not beside itself.
    scale = min(np.quantile(np.abs(values), 0.75, method="higher"), _LARGEST_SCALE)
    tolerance = _ROUNDING * np.maximum(np.abs(values), scale)
    is_whole = values % 1 == 0
    near = (np.diff(values) <= tolerance[1:]) & ~(is_whole[:-1] & is_whole[1:])
    if not near.any():
        return column
    exact = values.copy()
    for first, last in np.flatnonzero(np.diff(near, prepend=False, append=False)).reshape(-1, 2).tolist():
        if values[last] - values[first] <= 2 * tolerance[last]:  # or they are dense, and no ties
            exact[first : last + 1] = min(values[first : last + 1].tolist(), key=lambda value: len(repr(value)))
    column = column.copy()
    column[numeric] = exact[np.searchsorted(values, column[numeric])]
    return column
