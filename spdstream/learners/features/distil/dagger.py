"""Imagines the states that a tree of rules would lead to, so that the tree can be taught there too.

A tree that has seen only the log's states may drift to others, where no rule turns it back: it orders the mean demand
at any stock, say. Teaching it on its own states is DAgger (Ross, Gordon and Bagnell, 2011). The dynamics here are
crude. They only say where to look, and every score is still the fit's.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spdstream.data.frame import TEXT, Frame
from spdstream.learners.features.distil.estimates import Estimates
from spdstream.learners.features.distil.structure import Structure
from spdstream.learners.features.encode.dataset import Dataset, join_datasets
from spdstream.learners.features.estimate.fitted import FittedModel
from spdstream.learners.features.nuisance.simulator import NearestRows, jittered
from spdstream.policy.memory import PAST


def imagined_rows(fit: FittedModel, log: Dataset, max_rules: int, tick: Callable[[], None]) -> list[Dataset]:
    """The states that a few pilot trees lead to, each taught on those of the last. Together they weigh as the log does.

    The log's rows must be in random order. Each imagined row has all but its state from a logged one nearby.
    """
    config = fit.config
    logged = log[: config.pilot_rows]
    going = np.count_nonzero(logged.discount(fit.objective.discounting))
    remembers = any(name.startswith(PAST) for name in log.state.names)  # the dynamics here would scramble a past
    if not config.dagger or fit.model is None or going < config.pilot_least_rows or remembers:
        return []
    dynamics, walkers = _Dynamics(fit, logged), min(len(log), 3 * config.pilot_rows) // (4 * config.pilot_steps)
    found: list[Dataset] = []
    for _ in range(config.pilots):
        taught = join_datasets([logged, *(_weighing(rows, logged.weight.sum() / config.pilots) for rows in found)])
        rows = fit.rows(taught)
        estimates = Estimates.of(fit, taught.state, rows, tick)
        scores = estimates.scores - fit.objective.charge
        structure = Structure(taught.state, rows, scores, estimates.posterior_errors, config, tick)
        pilot = structure.pilot(estimates.fields, min(max_rules, config.pilot_rules))
        found.append(dynamics.rollouts(pilot, walkers, config.pilot_steps))
    return [_weighing(rows, log.weight.sum() / config.pilots) for rows in found]


def _weighing(log: Dataset, total: float) -> Dataset:
    return replace(log, weight=np.full(len(log), total / len(log)))


class _Dynamics:
    """A state goes where a near logged row went, corrected linearly for how the two differ."""

    def __init__(self, fit: FittedModel, log: Dataset) -> None:
        assert fit.model is not None
        self._log, self._rng = log, np.random.default_rng(0)
        self._embedding, self._stretch, self._codes = fit.embedding, fit.model.phi.first_stretch, fit.model.codes
        self._simulator = NearestRows(self._place(log.state), log.action)
        self._later = log.next_state.under(log.state.names).cells
        now, later = log.state.cells, self._later[~log.done]
        self._numeric = (now < TEXT).all(axis=0) & (later < TEXT).all(axis=0)
        numbers = now[:, self._numeric]
        self._range, self._whole = (numbers.min(axis=0), numbers.max(axis=0)), (numbers % 1 == 0).all(axis=0)
        self._spread = numbers.std(axis=0) + 1e-12
        self._inputs = self._input(log.state, log.action)
        going = self._inputs[~log.done]
        self._slopes = np.linalg.lstsq(going - going.mean(axis=0), later[:, self._numeric], rcond=1e-6)[0]

    def rollouts(self, act: Callable[[Frame], np.ndarray], walkers: int, steps: int) -> Dataset:
        """Each walker starts at a logged state, and at another after an ending."""
        log, texts = self._log, {**self._log.state.texts, **self._log.next_state.texts}
        states, visited, neighbours = self._drawn(walkers), [], []
        for _ in range(steps):
            action = act(states)
            near = self._simulator.drawn(jittered(self._place(states), self._rng), action, self._rng)
            visited.append(states.cells)
            neighbours.append(near)
            cells = np.where(log.done[near, None], self._drawn(walkers).cells, self._next(states, action, near))
            states = Frame(states.names, cells, texts)
        return replace(log[np.concatenate(neighbours)], state=Frame(states.names, np.concatenate(visited), texts))

    def _drawn(self, size: int) -> Frame:
        return self._log.state[self._rng.choice(len(self._log), size, p=self._log.weight / self._log.weight.sum())]

    def _next(self, states: Frame, action: np.ndarray, near: np.ndarray) -> np.ndarray:
        later = self._later[near]
        cells = np.where(later == self._log.state.cells[near], states.cells, later)
        moved = later[:, self._numeric] + (self._input(states, action) - self._inputs[near]) @ self._slopes
        rounded = np.floor(moved + self._rng.random(moved.shape))
        cells[:, self._numeric] = np.where(self._whole, rounded, moved).clip(*self._range)
        return cells

    def _place(self, states: Frame) -> np.ndarray:
        return self._embedding(states) @ self._stretch

    def _input(self, states: Frame, action: np.ndarray) -> np.ndarray:
        return np.hstack([states.cells[:, self._numeric] / self._spread, self._codes[action]])
