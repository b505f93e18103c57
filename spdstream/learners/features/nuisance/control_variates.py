"""The control variates of a fit, which take chance out of its rewards: see endings.py and innovations.py."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spdstream.learners.features.encode.bases import Metric
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.estimate.model import DRAWS, LinearModel, View, centred
from spdstream.learners.features.nuisance.hazard import ControlVariate, HazardModel, are_noisy, fit_hazard
from spdstream.learners.features.nuisance.innovations import Innovations, fit_innovations, noisy_coordinates


class Noise(NamedTuple):
    """What the control variates say of some rows. All is 0, or empty, where there are none.

    of_endings        (rows,)               what chance in the discount added to δ
    of_fields         (rows, coordinates)   what chance in the next state added
    through_endings   (rows, actions)       each action's advantage by keeping the unit
    reward_errors     (rows, draws)         how far the corrected rewards may be off
    loss              (rows,)               what an ending loses
    """

    endings: HazardModel | None
    innovations: Innovations | None
    of_endings: np.ndarray
    of_fields: np.ndarray
    through_endings: np.ndarray
    reward_errors: np.ndarray | None
    loss: np.ndarray | None = None

    @classmethod
    def none(cls, rows: Design) -> "Noise":
        through_endings = np.zeros(rows.propensity.shape, np.float32)
        return cls(None, None, np.zeros(len(rows)), np.zeros((len(rows), 0), np.float32), through_endings, None)

    @property
    def total(self) -> np.ndarray:
        return self.of_endings + self.of_fields.sum(axis=1)


class Denoiser:
    """Fits each model once, to all `rows`, and only if its noise matters.

    Endings come after one round. The innovations wait for a second, which shows the fields that the value follows.
    `moved` are the coordinates that the action moves.
    """

    def __init__(self, rows: Design, codes: np.ndarray, moved: np.ndarray) -> None:
        self._rows, self._codes, self._moved = rows, codes, moved
        self._endings: HazardModel | None = None
        self._innovations: Innovations | None = None
        self._rounds = 0

    def attempts(
        self, part: Design, model: LinearModel, view: View, error: np.ndarray, metric: Metric
    ) -> Iterator[Noise]:
        """For the next round, from the last one's `model` and its uncorrected errors δ on `part`.

        Where one draw makes both the reward and the next state, the innovations leave almost nothing but their own
        misfit, and a round takes that for signal. If it asks for another attempt, they are given up for good.
        """
        self._rounds += 1
        noise = Noise.none(part)
        if self._rounds == 1 and are_noisy(part, view.value, error):
            endings = fit_hazard(self._rows, self._codes, self._moved, DRAWS)
            self._endings = endings if are_noisy(part, view.value, error, endings) else None
        if self._endings:
            noise = _with_endings(noise, self._endings, self._endings.stakes(part, view.value, error), part)
        error = error - noise.of_endings
        if self._rounds == 2:
            coordinates = noisy_coordinates(part, model.phi, model.w, error, self._moved)
            self._innovations = fit_innovations(self._rows, coordinates, metric, self._codes, DRAWS)
        if self._innovations and (
            staked := self._innovations.with_stakes(part, model.phi, model.w, error, view.spread)
        ):
            yield _with_innovations(noise, staked, part)
            self._innovations = None
        yield noise


def _with_endings(noise: Noise, endings: HazardModel, stakes: ControlVariate, rows: Design) -> Noise:
    return noise._replace(
        endings=endings,
        loss=stakes.loss,
        of_endings=stakes.noise(rows),
        through_endings=centred(stakes.worth, rows.propensity),
        reward_errors=endings.reward_errors(rows, stakes),
    )


def _with_innovations(noise: Noise, innovations: Innovations, rows: Design) -> Noise:
    errors = innovations.reward_errors(rows)
    if noise.reward_errors is not None:
        errors += noise.reward_errors
    return noise._replace(innovations=innovations, of_fields=innovations.noise(rows), reward_errors=errors)
