"""Puts fields of any scale and kind on one footing."""

from dataclasses import dataclass

import numpy as np

from spdstream.data.frame import TEXT, Frame
from spdstream.learners.features.config import FitConfig

_UNIFORM_SPREAD = 0.29
_INDICATOR = 0.3  # the distance to another category, in ranges of a quantity


@dataclass(frozen=True)
class FieldScale:
    """A field's coordinates: its place between `knots`, and an indicator for each of `levels`, which may be NaN."""

    name: str
    knots: np.ndarray
    places: np.ndarray
    usual: float
    levels: np.ndarray

    @property
    def width(self) -> int:
        return (len(self.knots) > 0) + len(self.levels)

    @property
    def is_quantity(self) -> bool:
        """Two numbers, such as a flag's, make no range to leave."""
        return len(self.knots) > 2

    def fill(self, column: np.ndarray, out: np.ndarray) -> None:
        if len(self.knots):
            out[:, 0] = np.where(column < TEXT, np.interp(column, self.knots, self.places), self.usual)
        if len(self.levels):
            equal = (column[:, None] == self.levels) | (np.isnan(column)[:, None] & np.isnan(self.levels))
            out[:, -len(self.levels) :] = _INDICATOR * equal


@dataclass(frozen=True)
class Embedding:
    """Numbers go to [0, 1], half by rank and half by value, so that neither outliers nor units matter.

    Common texts, and being missing, get indicators. Rare and unseen texts get none, and so are pooled.
    """

    fields: list[FieldScale]
    mean: np.ndarray

    @classmethod
    def of(cls, states: Frame, config: FitConfig) -> "Embedding":
        with_texts = max(int((states.cells >= TEXT).any(axis=0).sum()), 1)
        most = int(np.clip(config.most_indicators // with_texts, 2, config.most_levels))
        fields = [_scale(name, states.column(name), most, config.level_rows) for name in states.names]
        uncentred = cls([field for field in fields if field.width], np.zeros(1, np.float32))
        return cls(uncentred.fields, uncentred(states[:20_000]).mean(axis=0))

    @property
    def owners(self) -> list[str]:
        """The field behind each coordinate."""
        return [field.name for field in self.fields for _ in range(field.width)]

    def __call__(self, states: Frame) -> np.ndarray:
        points, start = np.zeros((len(states), max(sum(field.width for field in self.fields), 1)), np.float32), 0
        for field in self.fields:
            field.fill(states.column(field.name), points[:, start : start + field.width])
            start += field.width
        points /= _UNIFORM_SPREAD
        points -= self.mean
        return points


def _scale(name: str, column: np.ndarray, most_levels: int, least_rows: int) -> FieldScale:
    numeric = column < TEXT
    levels, counts = np.unique(column[~numeric], return_counts=True)
    common = np.argsort(-counts, kind="stable")[:most_levels]
    common = common[(counts[common] >= least_rows) & (counts[common] < len(column))]
    knots, rows = np.unique(column[numeric], return_counts=True)
    places = np.linspace(0, 1, len(knots))
    if 12 < len(knots) <= 64 and rows.max() > 0.25 * rows.sum():
        # Evenly spaced, a long thin tail would squeeze the few values where most rows are, and the fit would ring.
        ranks = rows.cumsum() - rows / 2
        places = (places + 3 * (ranks - ranks[0]) / np.ptp(ranks)) / 4
    if len(knots) > 64:
        inner = np.unique(np.quantile(column[numeric], np.linspace(0.001, 0.999, 33)))
        knots = inner if len(inner) > 1 else knots[[0, -1]]
        gaps = np.diff(knots)
        gaps = np.minimum(gaps, 20 * np.median(gaps))  # or a clump of outliers would take the whole range
        places = (np.linspace(0, 1, len(knots)) + np.append(0, gaps.cumsum()) / gaps.sum()) / 2
    if len(knots) < 2:
        return FieldScale(name, knots[:0], places[:0], 0.0, levels[common])
    return FieldScale(name, knots, places, float(np.interp(column[numeric], knots, places).mean()), levels[common])
