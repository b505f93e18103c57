"""All that one sample taught."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from spdstream.data.labels import Label
from spdstream.learners.features.config import DEFAULT, FitConfig
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.embedding import Embedding
from spdstream.learners.features.encode.memory import Barring
from spdstream.learners.features.estimate.lower_bound import Objective
from spdstream.learners.features.estimate.model import LinearModel, Prediction
from spdstream.learners.features.estimate.support import Bound
from spdstream.learners.features.nuisance.propensity import PropensityModel

Progress = Callable[[float], None]  # hears the share that is done, and may raise to stop the fit


class Diverged(ArithmeticError):
    """A model's values or errors are out of all proportion."""


@dataclass(frozen=True)
class FittedModel:
    """What a sample of `evidence` rows taught. There is no `model` if its actions followed from its fields.

    The model's rewards are in units of `scale`. `typical` is the mean size of δ, in spreads. Of the rows whose action
    was certain beforehand, the model counts only `certain_share`. Beyond the `bounds`, it is not to be trusted.
    """

    STORED_AS: ClassVar = {"objective": "aims", "propensity": "behaviour"}

    actions: tuple[Label, ...]
    embedding: Embedding
    propensity: PropensityModel
    scale: float
    objective: Objective
    evidence: float
    model: LinearModel | None = None
    typical: float = 0.0
    certain_share: float = 1.0
    bounds: list[Bound] | None = None
    config: FitConfig = DEFAULT
    barring: Barring | None = None
    passing: tuple[int, ...] = ()  # the places of the actions' parts whose values come and go

    def thinned(self, log: Dataset) -> Dataset:
        """The log's rows must be in random order, and stay so."""
        if self.certain_share == 1:
            return log
        certain = log.certain
        return log[~certain | (np.diff(np.floor(np.cumsum(certain) * self.certain_share), prepend=0) > 0)]

    def weighed(self, log: Dataset) -> Dataset:
        """Like `thinned`, but every row stays and counts for less."""
        return replace(log, weight=log.weight * np.where(log.certain, self.certain_share, 1.0))

    def rows(self, log: Dataset) -> Design:
        scaled, propensity = replace(log, reward=log.reward / self.scale), self.propensity(log.state)
        rows = Design.of(scaled, self.embedding, propensity, self.objective.discounting, self.passing, self.config)
        return self.barring.applied(rows, log.state) if self.barring else rows

    def predict(self, rows: Design) -> Prediction:
        assert self.model is not None
        return self.model.predict(rows.point, rows.propensity, self.config)

    def td_errors(self, rows: Design, predicted: Prediction) -> np.ndarray:
        """δ, with no noise taken out."""
        assert self.model is not None
        return self.model.errors(rows, predicted, self.objective, self.config)[1]


def check_box(value: np.ndarray, rows: Design, objective: Objective) -> None:
    """No value can lie outside the paper's box. Penalties may push values lower, and the log's edge a little higher."""
    charge = np.abs(objective.charge).max()
    # Under a look-ahead, some states have more decisions ahead of them than the mean.
    steps = 1 / (1 - objective.gamma) if objective.look_ahead is None else 3 * rows.steps
    low = (min(rows.reward.min(), 0) - charge) * steps
    high = (max(rows.reward.max(), 0) + charge) * steps
    margin = (high - low) / 4 + 1e-3
    if not np.mean((value >= low - margin * (2 + objective.caution)) & (value <= high + margin)) > 0.98:
        raise Diverged("its values left the range that the rewards allow")
