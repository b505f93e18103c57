"""Takes the noise of endings out of the rewards, by a control variate.

Whether a customer leaves can make most of δ's variance, and hide what an action costs and how it moves the state.
With c a row's discount, which is 0 at an ending, and ĉ(x, a) a logistic model of its mean:

    r ← r − s(x) (c − ĉ(x, a))        s(x) ≈ α + β v(x) is what an ending loses, by regressing δ on c − ĉ

The action's effect through endings is then s ĉ, whose few weights pool the evidence. Their error is carried along.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.encode.bases import Basis, gradient_outer
from spdstream.learners.features.encode.chunks import chunked, gram_of
from spdstream.learners.features.encode.design import Design, crossed
from spdstream.learners.features.encode.metric import Metric
from spdstream.learners.features.nuisance.ard import ard

_FREE = 100  # the prior variance of the mean rate


class ControlVariate(NamedTuple):
    """In some states: s (rows,), and ĉ (rows, actions)."""

    loss: np.ndarray
    mean: np.ndarray

    @property
    def worth(self) -> np.ndarray:
        """s ĉ, (rows, actions): what each action is worth by keeping the unit."""
        return self.loss[:, None] * self.mean

    def noise(self, rows: Design) -> np.ndarray:
        """s (c − ĉ), by row."""
        return self.loss * (rows.discount - rows.taken(self.mean))


@dataclass(frozen=True)
class HazardModel:
    """logit(ĉ / `ceiling`) = `weights` · (φ(x), code(a) ⊗ ψ(x)).

    `draws` (weights, draws) are errors of the weights, from the posterior.
    """

    STORED_AS: ClassVar = {"weights": "logit_weights"}  # a fit with the older key is made anew

    phi: Basis
    psi: Basis
    codes: np.ndarray
    ceiling: float
    weights: np.ndarray
    draws: np.ndarray

    def functions(self, point: np.ndarray, action: np.ndarray) -> np.ndarray:
        """(rows, weights)."""
        return np.hstack([self.phi(point), crossed(self.codes[action], self.psi(point))])

    def residual(self, rows: Design) -> np.ndarray:
        """c − ĉ, by row."""
        return rows.discount - rows.taken(self.mean(rows.point))

    def reward_errors(self, rows: Design, variate: ControlVariate) -> np.ndarray:
        """How far the corrected rewards may be off, (rows, draws)."""
        mean = rows.taken(variate.mean)
        slope = variate.loss * mean * (1 - mean / self.ceiling)
        draws = self.draws.astype(np.float32)
        return slope[:, None] * chunked(lambda *row: self.functions(*row) @ draws, rows.point, rows.action)

    def control_variate(self, rows: Design, value: np.ndarray, error: np.ndarray) -> ControlVariate:
        """With s fitted to these values v and uncorrected errors δ."""
        mean = self.mean(rows.point)
        constant, slope = _regression(_terms(rows.discount - rows.taken(mean), value), error, rows.weight)
        return ControlVariate((constant + slope * value).astype(np.float32), mean)

    def mean(self, point: np.ndarray) -> np.ndarray:
        """ĉ, (rows, actions)."""
        return np.float32(self.ceiling) * expit(self.logits(point))

    def logits(self, point: np.ndarray) -> np.ndarray:
        main, effect = np.split(self.weights, [len(self.phi.parts)])
        effects = self.psi.all_times(point, (self.codes @ effect.reshape(self.codes.shape[1], -1)).T)
        return self.phi.all_times(point, main)[:, None] + effects


def endings_are_noisy(
    rows: Design, value: np.ndarray, error: np.ndarray, config: FitConfig, hazard: HazardModel | None = None
) -> bool:
    """Whether chance in the discounts makes most of δ. Without their model, all of their spread counts as chance."""
    residual = hazard.residual(rows) if hazard else rows.discount - rows.discount.mean()
    if residual.var() <= config.hazard_chance * rows.discount.var():
        return False
    terms = _terms(residual, value)
    left = error - terms @ _regression(terms, error, rows.weight)
    return bool(rows.weight @ left**2 < (1 - config.hazard_removes) * (rows.weight @ error**2))


def fit_hazard(rows: Design, codes: np.ndarray, moved: np.ndarray, config: FitConfig) -> HazardModel | None:
    """Bayesian logistic regression by Laplace's method, in rounds whose bases follow the last fit's gradients.

    None if too few rows end. `moved` are the coordinates that the action moves.
    """
    ceiling = float(rows.discount.max())
    share = rows.discount / (ceiling or 1)
    if min(share.sum(), (1 - share).sum()) < config.least_endings:
        return None
    rng, codes = np.random.default_rng(0), _against_the_usual(codes, rows)
    slopes, room = np.zeros(rows.point.shape[1]), config.hazard_effects // codes.shape[1]
    slopes[_strongest(rows, codes, share)[: min(config.hazard_slopes, max(room, 4))]] = 1 / 0.3
    main = effect = np.diag(slopes) / slopes.sum()
    main_points = min(config.hazard_points, len(rows) // 10)
    effect_points = min(config.hazard_effect_points, max(room, 4))
    early, level = config.hazard_early_rows, logit(share.mean())
    hazard, logits, variances = None, np.full(min(early, len(rows)), level), None
    for size in (early, early, early, max(early, len(rows) // 3), len(rows)):
        part = rows[:size]
        if hazard and len(added := part[len(logits) :]):
            logits = np.append(logits, added.taken(hazard.logits(added.point)).clip(level - 5, level + 5))
        phi = Basis.of(part.point, Metric(main, slopes), main_points, config.hazard_slopes, 1.0, rng)
        psi = Basis.of(part.point, Metric(effect, slopes), effect_points, config.hazard_slopes, 1.0, rng)
        hazard = HazardModel(phi, psi, codes, ceiling, np.zeros(0), np.zeros(0))
        functions, priors = chunked(hazard.functions, part.point, part.action), _Priors(hazard, moved, variances)
        for _ in range(3 if variances is None else 2):
            weights, root = priors.fit(*_newton_system(functions, logits, share[:size], part.weight))
            logits += np.clip(functions @ weights.astype(np.float32) - logits, -2.5, 2.5)
        hazard = replace(hazard, weights=weights)
        variances, split = priors.variances, len(phi.parts)
        main = Metric.from_gradients(gradient_outer(phi, rows.point, [weights[:split]]), config).matrix
        outer = gradient_outer(psi, rows.point, weights[split:].reshape(codes.shape[1], -1))
        effect = Metric.from_gradients(outer, config, moved, config.moved_in_effect).matrix + main / 2
        codes = priors.learned_codes(weights, root.T @ root)
    errors = root.T @ rng.normal(size=(len(weights), config.draws))
    return hazard and replace(hazard, draws=errors)


def _against_the_usual(codes: np.ndarray, rows: Design) -> np.ndarray:
    """Codes that are 0 for the commonest action, which is mostly to do nothing. The others share part of any effect."""
    other = np.arange(len(codes)) != np.bincount(rows.action, rows.weight).argmax()
    wide = np.column_stack([np.ones(len(codes)), 0.7 * (codes - codes[other].mean(axis=0))]) * other[:, None]
    directions, lengths, _ = np.linalg.svd(wide, full_matrices=False)
    return (directions * lengths)[:, : codes.shape[1]].astype(np.float32)


class _Priors:
    """In φ and then in ψ, the groups are the kernel, each slope, and the constant."""

    def __init__(self, hazard: HazardModel, moved: np.ndarray, variances: np.ndarray | None) -> None:
        main, effect = hazard.phi.relevance_groups, hazard.psi.relevance_groups
        self._codes = hazard.codes
        self._effects = slice(len(main), None)
        self._moved = np.isin(hazard.psi.linear.argmax(axis=0), moved)
        self._groups = np.append(main, np.tile(main[-1] + 1 + effect, hazard.codes.shape[1]))
        if variances is None:
            variances = np.full(2 * main[-1] + 2, 0.05)
            variances[[0, main[-1]]] = 0.3, _FREE
        self.variances = variances

    def fit(self, gram: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's mean, and the root of its covariance."""
        posterior = ard(gram, moments, self._groups, self.variances, self._updated, steps=3)
        self._spreads = np.sqrt(posterior.variances[self._groups])
        self.variances = posterior.updated
        return posterior.weights, posterior.root

    def learned_codes(self, weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The codes, stretched along the contrasts of actions in which the last `fit` found effects.

        A large discount mostly works on those whom a small one works on, so each is evidence for the other.
        """
        width, spreads = self._codes.shape[1], self._spreads[self._effects]
        found = (weights[self._effects] / spreads).reshape(width, -1)
        unknown = (covariance[self._effects, self._effects] / spreads / spreads[:, None]).reshape(found.shape * 2)
        sizes, contrasts = np.linalg.eigh(found @ found.T)
        freedom = found.shape[1] - np.diag(contrasts.T @ np.einsum("kjlj->kl", unknown) @ contrasts)
        codes = self._codes @ contrasts * np.sqrt((sizes + 1) / (freedom + 1))
        return (codes * np.linalg.norm(self._codes) / np.linalg.norm(codes)).astype(np.float32)

    def _updated(self, size: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """An effect is hard to see, so a weak showing does not rule one out."""
        size, freedom = size.reshape(2, -1), freedom.reshape(2, -1)
        main, effect = found = size / np.maximum(freedom, 1e-6)
        common = size[:, 1:-1].sum(axis=1) / np.maximum(freedom[:, 1:-1].sum(axis=1), 1e-6)
        found[:, 1:-1] = (size[:, 1:-1] + 0.1 * common[:, None]) / (freedom[:, 1:-1] + 0.1)
        effect[1:-1][self._moved] = effect[1:-1].max()
        effect[0] = max(effect[0], main[0] / 2)
        effect[-1] = max(effect[-1], main[1:-1].max())
        main[-1] = _FREE
        return found.ravel().clip(1e-7, 1e4)


def _newton_system(
    functions: np.ndarray, logits: np.ndarray, share: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One step of iteratively reweighted least squares. Shares between 0 and 1 vary less than a coin does."""
    mean = expit(logits)
    variance = np.maximum(mean * (1 - mean), 1e-4)
    dispersion = np.clip(weight**2 @ (share - mean) ** 2 / (weight @ variance), 1e-3, 1)
    root = np.sqrt(weight * variance / dispersion).astype(np.float32)[:, None]
    gram = gram_of(lambda part: functions[part] * root[part], len(mean))
    target = weight * (variance * logits + share - mean) / dispersion
    return gram, (functions.T @ target.astype(np.float32)).astype(float)


def _strongest(rows: Design, codes: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The coordinates, by how much they go with endings, alone or together with the action."""
    factors = np.column_stack([np.ones(len(rows)), rows.action_residual(codes)])
    pull = (factors / (factors**2).mean(axis=0).clip(1e-9) ** 0.5 * (share - share.mean())[:, None]).astype(np.float32)
    strength = np.abs(rows.point.T @ pull).max(axis=1) / (rows.point.std(axis=0) + 1e-6)
    return np.argsort(-strength, kind="stable")


def _terms(residual: np.ndarray, value: np.ndarray) -> np.ndarray:
    return np.column_stack([residual, residual * value])


def _regression(terms: np.ndarray, target: np.ndarray, weight: np.ndarray) -> np.ndarray:
    root = np.sqrt(weight)
    return np.linalg.lstsq(terms * root[:, None], target * root, rcond=1e-4)[0]
