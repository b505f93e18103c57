"""Fits an action's quiet effects apart from its noisy ones.

An action pays along three pathways, which add up to its advantage: by the reward, by the fields that it moves, and by
all other fields. With x̃ the next state whose moved fields are put back as they were,

    r + γ v(x') = r + γ (v(x') − v(x̃)) + γ v(x̃)

An offer's price and the fatigue that it causes are nearly certain, but one regression on the sum shrinks them as if
they were as noisy as the rest. So each quiet pathway gets a regression of its own, and the policy step is shrunk
towards their sum instead of towards 0. With plenty of rows, that changes nothing.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spdstream.learners.features.config import FitConfig
from spdstream.learners.features.estimate.lstd import ValueFeatures
from spdstream.learners.features.estimate.r_learner import RLearner
from spdstream.learners.features.nuisance.control_variates import Noise


class Prior(NamedTuple):
    """Of the flat θ: its mean (θ,), and errors of that mean (θ, draws)."""

    mean: np.ndarray
    draws: np.ndarray


@dataclass(frozen=True)
class Pathways:
    """`reward` is uncorrected, and `explained` is each logged action's effect through endings."""

    states: ValueFeatures
    reward: np.ndarray
    moved: np.ndarray
    noise: Noise
    explained: np.ndarray

    def prior(self, policy: RLearner, w: np.ndarray, w_draws: np.ndarray, noise: float, config: FitConfig) -> Prior:
        """`noise` is δ's variance, and `w_draws` (φ, draws) are errors of w."""
        states, effects = self.states, policy.features
        mean, draws = np.zeros(len(effects.gram)), np.zeros((len(effects.gram), w_draws.shape[1]))
        if not config.pathways or not states.rows.discount.any():
            return Prior(mean, draws)
        rng, ridge, scales = np.random.default_rng(3), copy(policy.ridge), policy.scales[:, None]
        quiet = config.quiet_share * (noise + effects.noise_variance(self.noise.of_fields.sum(axis=1)))
        for columns in self._parts(np.column_stack([w, w_draws])):
            target = rest = columns[:, 0]
            for turn in (1, 2):  # the state's own part, and then the action's
                baseline = states.at(states.regression(rest))
                own_noise = effects.noise_variance(rest - baseline)
                theta = policy.scales * ridge.fit(policy.scales * effects.moments(target - baseline), own_noise)
                rest = target - effects.at(theta) if turn == 1 else rest
            if own_noise < quiet:
                moments = ridge.moment_draws(own_noise, draws.shape[1], rng)
                if columns.shape[1] > 1:
                    moments += scales * effects.column_moments(columns[:, 1:])
                mean, draws = mean + theta, draws + scales * ridge.solve(moments)
        return Prior(mean, draws)

    def _parts(self, weights: np.ndarray) -> list[np.ndarray]:
        """Each pathway, (rows, 1) for the reward and (rows, columns of `weights`) for the others."""
        states, rows = self.states, self.states.rows
        discount = rows.discount[:, None].astype(np.float32)
        unmoved = rows.next_point.copy()
        unmoved[:, self.moved] = rows.point[:, self.moved]
        held = discount * states.phi.all_times(unmoved, weights)
        parts = [self.reward[:, None], held - states.at(weights)]
        if len(self.moved):
            parts.append(discount * states.phi.all_times(rows.next_point, weights) - held)
        return [self._denoised(part) for part in parts]

    def _denoised(self, part: np.ndarray) -> np.ndarray:
        """Less its own share of each noise that the control variates have found."""
        of_endings, of_fields = self.noise.of_endings, self.noise.of_fields
        if size := of_endings @ of_endings:
            part = part - (of_endings + self.explained)[:, None] * (of_endings @ part / size)
        if of_fields.size:
            part = part - of_fields @ (np.linalg.pinv(of_fields.T @ of_fields, rcond=1e-6) @ (of_fields.T @ part))
        return part.astype(np.float32, copy=False)
