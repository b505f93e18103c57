"""Takes the chance in the next state out of the rewards, by a control variate.

Demand, a market's price or a customer's mood moves the next state's value far more than most actions do. Such a field's
innovation is its change less the change that was to be expected, and has a mean of 0 whatever the action. With m(x, a)
a model of the expected change, and c the row's discount:

    r ← r − Σ_k s_k(x) c (x'_k − x_k − m_k(x, a))        s_k(x) is about the value's slope along coordinate k

That pays because m_k depends on few fields, which its priors find out, while the value depends on them all. The error
of m is carried along. Fields that the action moves are left alone: there the model's bias would pass for an effect.
"""

from dataclasses import dataclass, replace

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.bases import Basis
from spdstream.learners.features.encode.chunks import chunked, gram_of
from spdstream.learners.features.encode.design import Design, crossed
from spdstream.learners.features.encode.metric import Metric
from spdstream.learners.features.nuisance.ard import ard

_SLOPE_ROWS = 10_000


@dataclass(frozen=True)
class Regressors:
    """The functions that m is a weighted sum of, with ā the code that the action was expected to have:

    φ(x),  a curve along each of `coordinates`,  (code(a) − ā) ⊗ ψ(x),  ā ⊗ ψ(x)

    The last two have separate weights, so that only chance in the action can show an effect. `knots` is
    (coordinates, knots).
    """

    phi: Basis
    psi: Basis
    codes: np.ndarray
    coordinates: np.ndarray
    knots: np.ndarray

    def __call__(self, point: np.ndarray, action: np.ndarray, propensity: np.ndarray) -> np.ndarray:
        usual, psi = propensity @ self.codes, self.psi(point)
        distances = (point[:, self.coordinates, None] - self.knots) / np.diff(self.knots[:, :2])
        curves = np.exp(-0.5 * np.minimum(distances**2, 50)).reshape(len(point), -1)
        return np.hstack([self.phi(point), curves, crossed(self.codes[action] - usual, psi), crossed(usual, psi)])

    def times(self, rows: Design, weights: np.ndarray) -> np.ndarray:
        return chunked(lambda *row: self(*row) @ weights, rows.point, rows.action, rows.recorded_propensity)

    def effect_variance(self, point: np.ndarray, weights: np.ndarray) -> float:
        """How much of a change the action would explain at these states, if all were taken equally often."""
        size = self.codes.shape[1] * len(self.psi.parts)
        by_code = weights[-2 * size : -size].reshape(self.codes.shape[1], -1)
        return float(self.psi.all_times(point, (self.codes @ by_code).T).var(axis=1).mean())

    @property
    def groups(self) -> np.ndarray:
        """Functions that share a prior: a basis's kernel, each of its slopes, its constant, and each curve."""
        effects = np.tile(self.psi.relevance_groups, self.codes.shape[1])
        groups = self.phi.relevance_groups
        for more in (np.arange(len(self.knots)).repeat(self.knots.shape[1]), effects, effects):
            groups = np.append(groups, groups.max() + 1 + more)
        return groups


@dataclass(frozen=True)
class Innovations:
    """m = regressors · `weights` and s = φ · `stakes`, along `coordinates`.

    weights   (regressors, coordinates)
    draws     (regressors, coordinates, draws)   their errors, from the posterior
    stakes    (φ, coordinates)
    """

    regressors: Regressors
    coordinates: np.ndarray
    weights: np.ndarray
    draws: np.ndarray
    stakes: np.ndarray

    def noise(self, rows: Design) -> np.ndarray:
        """What chance added to δ, as (rows, coordinates)."""
        return self._residuals(rows) * self.regressors.phi.all_times(rows.point, self.stakes)

    def reward_errors(self, rows: Design) -> np.ndarray:
        """How far the corrected rewards may be off, (rows, draws)."""
        stakes = self.regressors.phi.all_times(rows.point, self.stakes) * rows.discount[:, None].astype(np.float32)
        flat = self.draws.reshape(len(self.draws), -1)

        def errors(stake: np.ndarray, *row: np.ndarray) -> np.ndarray:
            by_coordinate = (self.regressors(*row) @ flat).reshape(*stake.shape, -1)
            return np.einsum("nk,nkd->nd", stake, by_coordinate)

        return chunked(errors, stakes, rows.point, rows.action, rows.recorded_propensity)

    def with_stakes(
        self, rows: Design, phi: Basis, w: np.ndarray, error: np.ndarray, spread: np.ndarray, config: FitConfig
    ) -> "tuple[Innovations, np.ndarray] | None":
        """With s fitted to the value φ · w and its uncorrected errors δ, and its `noise`. None if that is too little.

        Each s_k is α + β times the slope that v is expected to have at the next state. α stands for the reward's part.
        """
        going = rows[np.flatnonzero(rows.discount > 0)[:_SLOPE_ROWS]]
        gradients = chunked(lambda points: phi.gradients(points, w)[:, self.coordinates], going.next_point)
        functions = self.regressors.phi(going.point).astype(float)
        slopes = np.linalg.solve(functions.T @ functions + 1e-2 * np.eye(functions.shape[1]), functions.T @ gradients)

        residuals = self._residuals(rows)
        terms = np.hstack([residuals, sloped := residuals * self.regressors.phi.all_times(rows.point, slopes)])
        factors, removed = _regression(terms, error, np.sqrt(rows.weight) / spread)
        constants, scales = factors.reshape(2, -1)
        if removed < config.innovation_removes:
            return None
        stakes = slopes * scales
        stakes[-1] += constants
        noise = residuals * constants + sloped * scales
        return replace(self, stakes=stakes.astype(np.float32)), noise.astype(np.float32)

    def _residuals(self, rows: Design) -> np.ndarray:
        """c (x' − x − m), as (rows, coordinates)."""
        change = (rows.next_point - rows.point)[:, self.coordinates]
        return (change - self.regressors.times(rows, self.weights)) * rows.discount[:, None].astype(np.float32)


def noisy_coordinates(
    rows: Design, phi: Basis, w: np.ndarray, error: np.ndarray, moved: np.ndarray, config: FitConfig
) -> np.ndarray:
    """Those whose changes move the value most, other than the `moved`. There are none if δ owes them little."""
    places = np.flatnonzero(rows.discount > 0)[:3000]
    if len(places) < config.innovation_rows:
        return np.zeros(0, np.int64)
    going = rows[places]
    change, slopes = going.next_point - going.point, phi.gradients(going.next_point, w)
    stake = (slopes * change).var(axis=0) * rows.own  # the action moves the past too
    least, stake[moved] = 1e-3 * stake.max(), 0
    ranked = np.argsort(-stake, kind="stable")[: config.innovation_coordinates]
    if not len(chosen := ranked[stake[ranked] > least]):
        return chosen
    # A linear model is enough to see whether a better one is worth its time.
    known = np.column_stack([going.point[:, chosen], np.ones(len(going))])
    residuals = change[:, chosen] - known @ np.linalg.lstsq(known, change[:, chosen])[0]
    terms = np.hstack([residuals, residuals * slopes[:, chosen]])
    removed = _regression(terms, error[places] - error[places].mean(), np.sqrt(going.weight))[1]
    return chosen if removed >= config.innovation_removes / 2 else chosen[:0]


def fit_innovations(
    rows: Design, coordinates: np.ndarray, metric: Metric, codes: np.ndarray, config: FitConfig
) -> Innovations | None:
    """A Bayesian regression for each coordinate's change. None if chance moves none, or the actions are too many."""
    room = config.innovation_effects // codes.shape[1] // 2
    if not len(coordinates) or room < 4:
        return None
    going, rng = rows[rows.discount > 0], np.random.default_rng(0)
    phi = Basis.of(going.point, metric, config.innovation_points, config.innovation_slopes, 1.0, rng)
    psi = Basis.of(
        going.point, metric, min(config.innovation_effect_points, room), min(config.innovation_slopes, room), 1.0, rng
    )
    along = going.point[:, coordinates]
    knots = np.linspace(along.min(axis=0), along.max(axis=0) + 1e-3, config.innovation_knots, axis=1, dtype=np.float32)
    regressors = Regressors(phi, psi, codes, coordinates, np.ascontiguousarray(knots))
    change = going.next_point[:, coordinates] - along
    # Under these weights, it is the discounted innovation that has a mean of 0.
    root = np.sqrt(going.weight * going.discount / going.discount.mean()).astype(np.float32)[:, None]

    def weighted(part: slice) -> np.ndarray:
        functions = regressors(going.point[part], going.action[part], going.recorded_propensity[part])
        return np.hstack([functions, change[part]]) * root[part]

    total, groups, mass = gram_of(weighted, len(going)), regressors.groups, float((root**2).sum())
    size, constant = len(groups), groups[len(phi.parts) - 1]
    gram = total[:size, :size] + 2e-7 * total[:size, :size].trace() * np.eye(size)
    kept, weights, errors = [], [], []
    for place, coordinate in enumerate(coordinates, size):
        found = _posterior(gram, total[:size, place], total[place, place], mass, groups, constant, config)
        if found and regressors.effect_variance(going.point[:3000], found[0]) < config.innovation_moved * found[2]:
            kept.append(coordinate)
            weights.append(found[0])
            errors.append(found[1].T @ rng.normal(size=(size, config.draws)))
    if not kept:
        return None
    arrays = np.stack(weights, axis=1), np.stack(errors, axis=1), np.zeros((len(phi.parts), len(kept)))
    return Innovations(regressors, np.array(kept), *(array.astype(np.float32) for array in arrays))


def _posterior(
    gram: np.ndarray, moments: np.ndarray, squares: float, mass: float, groups: np.ndarray, free: int, config: FitConfig
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The weights' mean, the root of their covariance, and the noise's variance.

    None if nothing is left to chance. `squares` is the target's sum of squares over `mass` rows, and the group `free`
    has a flat prior.
    """
    noise = whole = squares / mass
    if not whole > 0:
        return None
    variances = np.full(groups.max() + 1, whole)
    for _ in range(8):
        variances[free] = 100 * whole
        weights, root, freedom, _, variances = ard(gram / noise, moments / noise, groups, variances, _unshrunk)
        noise = (squares - 2 * weights @ moments + weights @ gram @ weights) / (mass - freedom)
        if noise < config.innovation_chance * whole:
            return None
    return weights, root, noise


def _unshrunk(size: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    return (size / np.maximum(freedom, 1e-6)).clip(1e-9, 1e4)


def _regression(terms: np.ndarray, target: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, float]:
    """Least squares with rows times `root`: the factors, and the share of the target's squares that they remove."""
    terms, target = terms * root[:, None], target * root
    factors = np.linalg.lstsq(terms.astype(float), target, rcond=1e-4)[0]
    return factors, float(1 - ((target - terms @ factors) ** 2).sum() / (target @ target or 1))
