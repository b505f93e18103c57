"""One arm less the control, in every view at once: a stratified difference in means, adjusted as in CUPED.

In stratum s, arm a has n units, mean total ȳ and mean covariates x̄. θ is the slope within arms and strata.

    difference = Σ_s w_s ((ȳ_s1 − ȳ_s0) − θ·(x̄_s1 − x̄_s0))        w_s is the stratum's share of the units
    variance   = Σ_s w_s² (σ²_s1 / n_s1 + σ²_s0 / n_s0) + the variance that θ's own error adds

The degrees of freedom are Welch and Satterthwaite's.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from spdstream.experiment import moments as column
from spdstream.experiment.cohort import CONTROL
from spdstream.experiment.moments import Moments

LEAST_UNITS, LEAST_EARNERS = 8, 10
_LEAST_IN_A_STRATUM = 3
_UNITS_FOR_ALL_COVARIATES = 200
_X, _Y = slice(0, 4), slice(4, 6)  # once the column of ones is gone


class Differences(NamedTuple):
    """Arrays of shape (views,), with NaN where there is too little to go by. All are per unit compared.

    `with_losses` has its losses uncapped, and `raw` is neither capped nor adjusted. `current` is the share of the
    control's units that are current, and `periods` their mean time in the view. `control` is the control's mean
    total, capped.
    """

    value: np.ndarray
    error: np.ndarray
    with_losses: np.ndarray
    error_with_losses: np.ndarray
    raw: np.ndarray
    freedom: np.ndarray
    units: np.ndarray
    current: np.ndarray
    periods: np.ndarray
    control: np.ndarray

    def bounds(self, z: float) -> tuple[np.ndarray, np.ndarray]:
        """At the tail that `z` normal errors leave. The lower end also holds with no loss capped away."""
        t = self.multiplier(z)
        low = np.minimum(self.value - t * self.error, self.with_losses - t * self.error_with_losses)
        return low, self.value + t * self.error

    def multiplier(self, z: float) -> np.ndarray:
        return -stdtrit(self.freedom, ndtr(-z))


def differences(moments: Moments, arm: int, newcomers: bool = False) -> Differences:
    """The axes below are (views, strata, control and arm), and then the columns."""
    strata = slice(1, None, 2) if newcomers else slice(None)
    products, sums = (part[:, strata][:, :, [CONTROL, arm]] for part in moments[:2])
    used: Any = (products[..., 0, 0] >= _LEAST_IN_A_STRATUM).all(axis=2)
    sizes = np.where(used[..., None], products[..., 0, 0], _LEAST_IN_A_STRATUM)
    by_arm = (sizes * used[..., None]).sum(axis=1)
    units = by_arm.sum(axis=1)
    weights = used * sizes.sum(axis=2) / np.maximum(units, 1)[:, None]

    means = products[..., 0, 1:] / sizes[..., None]
    scatter = products[..., 1:, 1:] - sizes[..., None, None] * means[..., :, None] * means[..., None, :]
    scatter *= used[..., None, None, None]
    gaps = np.einsum("vs,vsc->vc", weights, means[:, :, 1] - means[:, :, 0])

    inverse, rank = _inverse(scatter.sum(axis=(1, 2))[:, _X, _X], units)
    slopes = inverse @ scatter.sum(axis=(1, 2))[:, _X, _Y]
    residual_of = np.concatenate([-slopes, np.broadcast_to(np.eye(2), (len(slopes), 2, 2))], axis=1)
    values = np.einsum("vc,vcy->vy", gaps, residual_of)
    squares = ((scatter @ residual_of[:, None, None]) * residual_of[:, None, None]).sum(axis=3).clip(0)

    within = np.maximum(units - 2 * used.sum(axis=1), 1)
    left = np.maximum(within - rank, 1)
    spreads = squares / (sizes - 1)[..., None] * (within / left)[:, None, None, None]
    welch = spreads / sizes[..., None]
    # A small arm may not have met a rare large reward yet, so it is taken to vary as much as both do.
    pooled = (spreads * sizes[..., None]).sum(axis=2) / sizes.prod(axis=2)[..., None]
    leverage = np.einsum("vi,vij,vj->v", gaps[:, _X], inverse, gaps[:, _X])
    variances = np.einsum("vs,vsy->vy", weights**2, np.maximum(welch.sum(axis=2), pooled))
    variances += (leverage / left)[:, None] * squares.sum(axis=(1, 2))

    terms = weights[..., None] ** 2 * welch[..., 0]
    with np.errstate(invalid="ignore"):
        freedom = np.fmin(terms.sum(axis=(1, 2)) ** 2 / (terms**2 / (sizes - 1)).sum(axis=(1, 2)), left)
    plain = np.einsum("vs,vsac->vac", weights, sums / sizes[..., None])
    earners = (sums[..., column.EARNERS] * used[..., None]).sum(axis=(1, 2))
    known = np.where((by_arm.min(axis=1) >= LEAST_UNITS) & (earners >= LEAST_EARNERS), 1, np.nan)
    errors = np.maximum(np.sqrt(variances), 1e-9 * np.abs(plain[:, :, column.RAW]).max(axis=1, keepdims=True))
    return Differences(
        value=values[:, 0] * known,
        error=errors[:, 0] * known,
        with_losses=values[:, 1] * known,
        error_with_losses=errors[:, 1] * known,
        raw=(plain[:, 1, column.RAW] - plain[:, 0, column.RAW]) * known,
        freedom=freedom,
        units=units,
        current=plain[:, 0, column.CURRENT],
        periods=plain[:, 0, column.PERIODS],
        control=plain[:, 0, column.LEVEL],
    )


def _inverse(scatter: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariates' pseudo-inverse and its rank, by view. Few units can afford only the earlier rewards."""
    squares = np.einsum("vii->vi", scatter)
    wanted = (squares > 1e-9 * units[:, None]) & ((units[:, None] >= _UNITS_FOR_ALL_COVARIATES) | (np.arange(4) == 0))
    scales = np.where(wanted, squares, np.inf) ** -0.5
    outer = scales[:, :, None] * scales[:, None, :]
    eigenvalues, vectors = np.linalg.eigh(scatter * outer)
    kept = eigenvalues > 1e-8
    inverse = (vectors / np.where(kept, eigenvalues, np.inf)[:, None, :]) @ vectors.transpose(0, 2, 1)
    return inverse * outer, kept.sum(axis=1)
