"""The instruments of the forecast's value step: φ of each state, with noisy fields foreseen from earlier readings."""

import numpy as np
from scipy.linalg import eigh

from spdstream.learners.features.encode.chunks import chunked, chunks, summed
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.estimate.lstd import Lstd, ValueFeatures, spread_of
from spdstream.learners.features.nuisance.lags import Lags

_WEAK, _STRONG = 0.2, 0.4  # how much of a function of the state its foreseen version holds


class ValueInstruments:
    """The weighted P of Pᵀδ. `flow` is Pᵀ(P − γP'), and `moments` is Pᵀr."""

    def __init__(self, lstd: Lstd, lags: Lags | None) -> None:
        value, rows = lstd.features, lstd.features.rows
        self._value, self._lagged = value, None
        if lags is None:
            self.flow, self.moments = lstd.flow, value.moments(rows.reward)
        else:
            self._lagged = _blended(_lagged(rows, value, lags), lstd, len(lags.linked) / len(rows))
            self.flow = summed(lambda part: self.of(part).T @ value.drop(part), len(rows))
            self.moments = summed(lambda part: rows.reward[part] @ self.of(part), len(rows))

    def of(self, part: slice) -> np.ndarray:
        return self._value.instruments(part) if self._lagged is None else self._lagged[part]

    def times(self, weights: np.ndarray) -> np.ndarray:
        if self._lagged is None:
            return self._value.weight * self._value.at(weights)
        return self._lagged @ weights.astype(np.float32)


def _lagged(rows: Design, value: ValueFeatures, lags: Lags) -> np.ndarray:
    """The linked rows stand for all. Their weights must not depend on today's noise either."""
    foreseen, lagged = chunked(value.phi, lags.points), np.zeros_like(value.values)
    weight = rows.weight[lags.linked] / spread_of(foreseen @ value.noise.astype(np.float32))
    foreseen *= (weight * len(rows) / len(lags.linked))[:, None]
    lagged[lags.linked] = foreseen
    return lagged


def _blended(lagged: np.ndarray, lstd: Lstd, linked_share: float) -> np.ndarray:
    """Overwrites `lagged`. Along the directions in which it is a weak instrument, the state's own φ takes its place.

    An earlier reading foresees a trend well and a narrow bump hardly at all, and one weak direction ruins the solution.
    """
    value = lstd.features
    cross = summed(lambda part: lagged[part].T @ value.values[part], len(lagged))
    gram = value.gram + np.diag(lstd.penalties / linked_share + 1e-6 * value.gram.diagonal())
    strength, directions = eigh((cross + cross.T) / 2, gram)
    trusted = directions * np.interp(strength, (_WEAK, _STRONG), (0, 1))
    blend = (trusted @ directions.T @ gram).astype(np.float32)
    for part in chunks(len(lagged)):
        own = value.instruments(part)
        lagged[part] = own + (lagged[part] - own) @ blend
    return lagged
