"""Forecasts a policy's lift from the raw fields of rows that it has not seen.

`lstd.py` gives each value and each row's influence on it. The bases' bias is allowed for by solving on several.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spdstream.data.frame import Frame
from spdstream.forecast.clustering import FEW_CLUSTERS, clustered_error
from spdstream.forecast.estimate import FEW_LARGE_REWARDS, LEAST_REWARDS, TIED_SHARE, Estimate, Lift
from spdstream.forecast.lstd import PolicySystem, Value
from spdstream.forecast.overlap import Overlap
from spdstream.forecast.pasts import as_new_units, later_errors, without_ages
from spdstream.forecast.starts import LEAST_STARTS
from spdstream.forecast.tails import Tails
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.config import DEFAULT
from spdstream.learners.features.encode.action_codes import action_codes
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.design import Design
from spdstream.learners.features.encode.embedding import Embedding
from spdstream.learners.features.encode.memory import without_past
from spdstream.learners.features.encode.retiring import passing_places
from spdstream.learners.features.estimate.fitted import Diverged, Progress
from spdstream.learners.features.estimate.fitting import fit_model
from spdstream.learners.features.estimate.hidden import misses_the_past
from spdstream.learners.features.estimate.lower_bound import Objective
from spdstream.learners.features.estimate.lstd import Lstd, ValueFeatures
from spdstream.learners.features.estimate.model import LinearModel
from spdstream.learners.features.estimate.r_learner import EffectFeatures, RLearner, both_steps
from spdstream.learners.features.estimate.relevance import Metrics, first_metrics, next_metrics
from spdstream.learners.features.nuisance.propensity import PropensityModel, has_overlap
from spdstream.policy.memory import past_names
from spdstream.policy.snapshot import Memory

LEAST_ROWS = 500
_PILOT = replace(
    DEFAULT, rounds=3, early_rows=20_000, most_effects=900, hazard=False, innovations=False, low_caution=False
)
_LENGTH_SCALES = (2.0, 1.0, 4.0)
_MOST_EFFECTS = 400
_MOST_STARTS = 10_000
_MOST_COORDINATES = 6
_EXTRAPOLATED = 0.5  # of a lift that rests wholly on states beyond the log, as a standard error


class _Contrast(NamedTuple):
    """Two policies' values on one basis. `error` is NaN if there are too few clusters."""

    value: float
    baseline: float
    error: float
    unsupported: float  # the share of the first policy's decisions that the log hardly ever takes there
    extrapolated: float  # the negative part of its occupancy, which appears where it leaves the log behind


class Forecaster:
    """Does once what all forecasts from one log share. The log's rows must be in random order.

    `starts` are the states in which episodes begin, if those are known. With a `memory`, the rows hold their pasts, as
    `with_pasts` gives them. It uses those if they `must` be used, or if they show hidden state.
    """

    def __init__(
        self,
        log: Dataset,
        discounting: Discounting,
        progress: Progress = lambda share: None,
        starts: Frame | None = None,
        memory: Memory | None = None,
        must: bool = False,
    ) -> None:
        self.log, self._discounting, self._progress = without_past(log), discounting, progress
        self._model: LinearModel | None = None
        self.problem = None if memory and must else self._prepare(starts)
        self.remembers = memory is not None and (must or (not self.problem and self._misses_the_past(log, memory)))
        if memory and self.remembers:
            self.log = without_ages(log)
            self.problem = self._prepare(starts and as_new_units(starts, memory))

    def forecasts(
        self, policies: list[np.ndarray], transitions: int, baseline: np.ndarray | None = None
    ) -> list[Estimate]:
        """Each policy is its probabilities, as (rows, actions). A `baseline` takes the place of the usual action."""
        if self.problem:
            return [Estimate(transitions, problem=self.problem)] * len(policies)
        rng, rows, size = np.random.default_rng(2), self._rows, (len(self._rows) / 10_000) ** 0.25
        inducing_points = int(min(220 * size, 330, len(rows) / 8))
        functions = min(int(80 * size), _MOST_EFFECTS // self._codes.shape[1])
        usual, by_basis = _usual_action(rows.propensity) if baseline is None else baseline, []
        for number, length_scale in enumerate(_LENGTH_SCALES):
            self._progress(0.4 + 0.6 * number / len(_LENGTH_SCALES))
            config = replace(DEFAULT, length_scale=length_scale)
            phi, psi = self._metrics.bases(rows.point, inducing_points, functions, rng, config)
            states = ValueFeatures(rows, phi, self._error, config)
            effects = EffectFeatures(states, psi, self._codes, self._error - self._regret, config)
            lstd, r_learner, _ = both_steps(states, effects, self._regret, self._error, config)
            by_basis.append(self._contrasts(lstd, r_learner, policies, usual))
        # By policy: over the log and over the usual action; then by basis; then by the fields of a contrast.
        contrasts = np.array(by_basis).transpose(1, 2, 0, 3)
        others = [] if baseline is None else [baseline]
        return [
            self._summary(solved, [shares, *others], transitions)
            for solved, shares in zip(contrasts, policies, strict=True)
        ]

    def _prepare(self, starts: Frame | None) -> str | None:
        log = self.log
        if len(log) < LEAST_ROWS:
            return f"too little data: {len(log)} fresh transitions, and it takes {LEAST_ROWS}"
        if np.count_nonzero(log.reward) < LEAST_REWARDS:
            return f"too little data: under {LEAST_REWARDS} transitions have a reward other than 0"
        (tails := Tails()).add(log.reward)
        self._rarity = tails.rows_to_see_them
        if self._rarity * LEAST_REWARDS > 2 * len(log):
            return FEW_LARGE_REWARDS
        propensity = PropensityModel.of(log, DEFAULT, lambda: self._progress(0))
        if not has_overlap(log, propensity, DEFAULT):
            return "no evidence: the actions in this log follow from its fields, so it cannot show what others would do"
        free, (gamma, look_ahead) = np.zeros((1, len(log.actions))), self._discounting
        objective, embedding = Objective(gamma, 1.0, free[0], free[:0], look_ahead), Embedding.of(log.state, DEFAULT)
        self._scale, self._codes = float(log.reward.std() or np.abs(log.reward).max()), action_codes(log.actions)
        scaled = replace(log, reward=log.reward / self._scale)
        self._rows = rows = Design.of(
            scaled, embedding, propensity(log.state), self._discounting, passing_places(log), DEFAULT
        )
        self._objective = objective
        self._pilot(objective)
        self._overlap = Overlap(rows, self._relevant_coordinates(embedding, propensity))
        self._starts = None
        if starts is not None:
            # A field such as tenure may never be as low in the fresh rows as it is at the start.
            points = embedding(starts[:: len(starts) // _MOST_STARTS + 1])
            if (covered := self._overlap.covers(points)).sum() >= max(len(points) / 2, LEAST_STARTS):
                self._starts = points[covered]
        return None

    def _misses_the_past(self, log: Dataset, memory: Memory) -> bool:
        some, names = slice(DEFAULT.hidden_rows), past_names(memory)
        past, model = log.state[some].under(names).cells, self._model
        return model is not None and misses_the_past(model, self._rows[some], past, names, self._objective, _PILOT)

    def _pilot(self, objective: Objective) -> None:
        """A short fit shows which fields matter, and which rows are noisy. The forecast can do without it."""
        rows, codes = self._rows, self._codes
        try:
            model = fit_model(rows[:20_000], codes, objective, _PILOT, lambda done: self._progress(0.4 * done)).model
        except (Diverged, np.linalg.LinAlgError):
            self._regret, self._error = np.zeros(len(rows)), rows.reward - rows.reward.mean()
            self._metrics = first_metrics(rows, codes, _PILOT)
        else:
            self._model, predicted = model, model.predict(rows.point, rows.propensity, _PILOT)
            self._regret, self._error = model.errors(rows, predicted, objective, _PILOT)
            learned = next_metrics(model, rows, codes, self._error, _PILOT)
            # Further kernels help to choose a policy, but only add noise to its value.
            self._metrics = Metrics(learned.value, learned.effect)

    def _relevant_coordinates(self, embedding: Embedding, propensity: PropensityModel) -> np.ndarray:
        """Those that the value depends on, or the old rule: it may have kept a harmful field from ever showing it."""
        read = [2 * propensity.reliance.get(field, 0.0) for field in embedding.owners] or [0.0]
        relevance = np.maximum(self._metrics.value.slopes, np.sqrt(read))
        ranked = np.argsort(-relevance, kind="stable")[:_MOST_COORDINATES]
        return ranked[relevance[ranked] >= min(0.5, relevance.max())]

    def _contrasts(
        self, lstd: Lstd, r_learner: RLearner, policies: list[np.ndarray], usual: np.ndarray
    ) -> list[tuple[_Contrast, _Contrast]]:
        """For each policy: against the log from the log's states, and against `usual` from the start of episodes."""
        rows, states = self._rows, lstd.features

        def system(shares: np.ndarray | None) -> PolicySystem:
            # What the log cannot judge counts as the logged action.
            judged = None if shares is None else np.where(rows.supported, shares, 0).astype(np.float32)
            return PolicySystem(rows, self._codes, lstd, r_learner, judged)

        everywhere = at_the_start = (states.values, rows.weight / rows.weight.sum())
        if self._starts is not None:
            at_the_start = (states.phi(self._starts), np.full(len(self._starts), 1 / len(self._starts), np.float32))
        logged = self._unweighted(system(None).value(*everywhere))
        baselines = [(logged, everywhere), (system(usual).value(*at_the_start), at_the_start)]
        found = []
        for shares in policies:
            own, unsupported = system(shares), 1 - (shares * rows.supported).sum(axis=1)
            over_log, over_usual = (
                self._contrast(own.value(*starts), baseline, starts[1], own.td_error, unsupported)
                for baseline, starts in baselines
            )
            found.append((over_log, over_usual))
        return found

    def _unweighted(self, logged: Value) -> Value:
        """The old rule may have gained by what it knew, so the log is worth what it earned, without weights."""
        if self.log.probability is None:
            return logged
        factor = self.log.weight / self._rows.weight.clip(1e-9)
        factor *= logged.importance.sum() / (logged.importance @ factor)
        influence = logged.influence * factor
        mean = logged.mean + float((influence - logged.influence).sum())
        return logged._replace(mean=mean, influence=influence, importance=logged.importance * factor)

    def _contrast(
        self, own: Value, baseline: Value, starts: np.ndarray, td_error: np.ndarray, unsupported: np.ndarray
    ) -> _Contrast:
        influence, importance = own.influence - baseline.influence, own.importance - baseline.importance
        by_start = own.by_start - baseline.by_start
        of_starts = starts * (by_start - starts @ by_start)
        variance = influence @ influence + of_starts @ of_starts + self._unseen_reward_variance(importance, td_error)
        error = clustered_error(float(variance), influence, importance, self.log.unit)
        if error is not None and self.remembers:
            error = math.hypot(error, self._missed(importance, td_error))
        return _Contrast(
            own.mean,
            baseline.mean,
            math.nan if error is None else error,
            max(float(np.average(unsupported, weights=own.occupancy.clip(1e-12))), 0),
            min(float(-own.occupancy.clip(max=0).sum() / abs(own.occupancy.sum())), 1),
        )

    def _missed(self, importance: np.ndarray, td_error: np.ndarray) -> float:
        """How far the units' later errors would move the lift, beyond their own noise."""
        assert self.log.episode is not None
        moves = importance * later_errors(self.log, td_error - td_error.mean(), self._rows.discount)
        by_unit = np.bincount(self.log.episode, moves)
        return math.sqrt(max(by_unit.sum() ** 2 - by_unit @ by_unit, 0))

    def _unseen_reward_variance(self, importance: np.ndarray, td_error: np.ndarray) -> float:
        """The few rows that carry the forecast may have met none of the rare large rewards."""
        weights = importance.astype(float) ** 2
        effective_rows = weights.sum() ** 2 / max(weights @ weights, 1e-300)
        lacking = min(self._rows.reward.var(), td_error.var()) * weights.sum() - weights @ td_error**2
        return max(lacking, 0) * self._rarity / (effective_rows + self._rarity or 1)

    def _summary(self, contrasts: np.ndarray, policies: list[np.ndarray], transitions: int) -> Estimate:
        """`contrasts` is (2, bases, fields). The unseen share is the largest among `policies`."""
        if np.isnan(contrasts[0, :, 2]).any():
            return Estimate(transitions, problem=FEW_CLUSTERS)
        over_log, over_usual = map(self._pooled, contrasts)
        if over_log is None:
            return Estimate(transitions, problem="no forecast: the policy goes where this log cannot follow it")
        starts = self._rows.point if self._starts is None else self._starts
        outside = max(self._overlap.share_outside(shares, starts) for shares in policies)
        unseen = round(max(float(contrasts[0, :, 3].mean()), outside), 4)
        return replace(Estimate.of(transitions, over_log, over_usual, unseen), from_starts=self._starts is not None)

    def _pooled(self, by_basis: np.ndarray) -> Lift | None:
        values, baselines, errors, _, extrapolated = by_basis.T
        lifts = (values - baselines) * self._scale
        largest = 2 * float(np.abs(self.log.reward).max()) * self._rows.steps
        if not np.abs(lifts).max() <= largest or np.isnan(errors).any():
            return None
        lift, baseline = float(lifts.mean()), float(baselines.mean() * self._scale)
        bias = math.hypot(np.ptp(lifts), _EXTRAPOLATED * extrapolated.mean() * lift)
        return Lift(lift, baseline, max(math.hypot(errors.mean() * self._scale, bias), 1e-6 * abs(baseline)))


def _usual_action(propensity: np.ndarray) -> np.ndarray:
    """By row, the action that the log takes most. Those that it takes about as often share the row."""
    tied = propensity >= TIED_SHARE * propensity.max(axis=1, keepdims=True)
    return tied / tied.sum(axis=1, keepdims=True)
