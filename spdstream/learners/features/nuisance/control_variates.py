"""The control variates of a fit, which take chance out of its rewards: see hazard.py and innovations.py."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.bases import Basis
from spdstream.learners.features.encode.design import Design, centred
from spdstream.learners.features.encode.metric import Metric
from spdstream.learners.features.nuisance.hazard import HazardModel, endings_are_noisy, fit_hazard
from spdstream.learners.features.nuisance.innovations import Innovations, fit_innovations, noisy_coordinates


class LastRound(NamedTuple):
    """The value φ · w. On some rows: that `value`, its uncorrected `error` δ, and δ's `spread`."""

    phi: Basis
    w: np.ndarray
    value: np.ndarray
    error: np.ndarray
    spread: np.ndarray


class Noise(NamedTuple):
    """What the control variates say of some rows. All is 0, or empty, where there are none.

    of_endings        (rows,)               what chance in the discount added to δ
    of_fields         (rows, coordinates)   what chance in the next state added
    through_endings   (rows, actions)       each action's advantage by keeping the unit
    reward_errors     (rows, draws)         how far the corrected rewards may be off
    loss              (rows,)               what an ending loses

    `noisy_endings` says what the log is like, whether or not that noise is taken out.
    """

    of_endings: np.ndarray
    of_fields: np.ndarray
    through_endings: np.ndarray
    reward_errors: np.ndarray | None = None
    loss: np.ndarray | None = None
    hazard: HazardModel | None = None
    innovations: Innovations | None = None
    noisy_endings: bool = False

    @classmethod
    def none(cls, rows: Design) -> "Noise":
        through_endings = np.zeros(rows.propensity.shape, np.float32)
        return cls(np.zeros(len(rows)), np.zeros((len(rows), 0), np.float32), through_endings)

    @property
    def total(self) -> np.ndarray:
        return self.of_endings + self.of_fields.sum(axis=1)


class Denoiser:
    """Fits each model once, to all `rows`, and only if its noise matters.

    The hazard comes after one round. The innovations wait for a second, which shows the fields that the value follows.
    `moved` are the coordinates that the action moves.
    """

    def __init__(self, rows: Design, codes: np.ndarray, moved: np.ndarray, config: FitConfig) -> None:
        self._rows, self._codes, self._moved, self._config = rows, codes, moved, config
        self._hazard: HazardModel | None = None
        self._innovations: Innovations | None = None
        self._rounds = 0

    def attempts(self, part: Design, last: LastRound, metric: Metric) -> Iterator[Noise]:
        """For the next round, on `part`.

        Where one draw makes both the reward and the next state, the innovations leave almost nothing but their own
        misfit, and a round takes that for signal. If it asks for another attempt, they are given up for good.
        """
        config = self._config
        self._rounds += 1
        noise = self._of_endings(part, last)
        error = last.error - noise.of_endings
        if self._rounds == 2 and config.innovations:
            coordinates = noisy_coordinates(part, last.phi, last.w, error, self._moved, config)
            self._innovations = fit_innovations(self._rows, coordinates, metric, self._codes, config)
        staked = self._innovations and self._innovations.with_stakes(part, last.phi, last.w, error, last.spread, config)
        if staked:
            yield _with_innovations(noise, *staked, part)
            self._innovations = None
        yield noise

    def _of_endings(self, part: Design, last: LastRound) -> Noise:
        config = self._config
        is_wanted = config.hazard or config.low_caution
        if self._rounds == 1 and is_wanted and endings_are_noisy(part, last.value, last.error, config):
            hazard = fit_hazard(self._rows, self._codes, self._moved, config)
            self._hazard = hazard if endings_are_noisy(part, last.value, last.error, config, hazard) else None
        noise = Noise.none(part)._replace(noisy_endings=self._hazard is not None)
        if self._hazard is None or not config.hazard:
            return noise
        variate = self._hazard.control_variate(part, last.value, last.error)
        return noise._replace(
            hazard=self._hazard,
            loss=variate.loss,
            of_endings=variate.noise(part),
            through_endings=centred(variate.worth, part.propensity),
            reward_errors=self._hazard.reward_errors(part, variate),
        )


def _with_innovations(noise: Noise, innovations: Innovations, of_fields: np.ndarray, rows: Design) -> Noise:
    errors = innovations.reward_errors(rows)
    if noise.reward_errors is not None:
        errors += noise.reward_errors
    return noise._replace(innovations=innovations, of_fields=of_fields, reward_errors=errors)
