"""Algorithms 1 and 2 of Chen and Wang (arXiv:1612.02516) as river estimators."""

import math
from typing import Any, Self

import numpy as np
from river import base

from spdstream.classic.iteration import PERIOD, ClassicArrays, iterate
from spdstream.classic.oracle import sampled
from spdstream.data.batch import Batch, raise_first, to_batch
from spdstream.data.columns import Coded, Problems, converted
from spdstream.data.labels import Label, label_key, logged_label
from spdstream.data.limits import Limits, Reason, Refused, discount_setting, positive_setting, quoted, whole_setting
from spdstream.learners.snapshots import new_policy
from spdstream.learners.stored import Saved
from spdstream.learners.synchronous import SynchronousLearner
from spdstream.policy import Policy
from spdstream.policy.snapshot import SNAPSHOT_FORMAT, Choice, Entry
from spdstream.runtime.storage import StateDict

MAX_CELLS = 50_000_000
_QUEUE_ROWS = 1024
_STORED = ("values", "dual", "thresholds", "dual_sum", "seen")


class _Classic(SynchronousLearner, Saved, base.Estimator):
    def __init__(
        self, n_states: int, n_actions: int, horizon: int | None, reward_max: float, reweight: bool, seed: int | None
    ) -> None:
        self.n_states = whole_setting("n_states", n_states, 1)
        self.n_actions = whole_setting("n_actions", n_actions, 1)
        self.reward_max = positive_setting("reward_max", reward_max)
        self.reweight = bool(reweight)
        self.seed = None if seed is None else whole_setting("seed", seed, 0)
        if self.n_states * self.n_actions * (horizon or 1) > MAX_CELLS:
            raise ValueError(f"states times actions times periods must be at most {MAX_CELLS:,}")
        self._horizon = horizon
        self._rng = np.random.default_rng(self.seed)
        self._iterations = 0
        self._queue: list[tuple[int, int, int, float]] = []

    def _start(self, periods: np.ndarray, gamma: float) -> None:
        """The paper starts anywhere. This is the middle of the value's box, and a uniform dual."""
        self._gamma = gamma
        pairs = self.n_states * self.n_actions
        dual = np.repeat(periods["total"][:, None] / pairs, pairs, axis=1)
        self._arrays = ClassicArrays(
            periods,
            np.repeat(periods["ceiling"][:, None] / 2, self.n_states, axis=1),
            dual,
            dual - periods["floor"][:, None] / self.n_actions,
            np.zeros_like(dual),
            np.zeros(pairs, np.int64),
        )

    @property
    def transitions(self) -> int:
        """How many it has learned from."""
        return self._iterations + len(self._queue)

    @property
    def n_pairs(self) -> int:
        """How many pairs of state and action it holds."""
        self._drain()
        return int(np.count_nonzero(self._arrays.seen))

    @property
    def values(self) -> np.ndarray:
        """The last primal iterate v, by `[[period,] state]`."""
        self._drain()
        return self._shaped(self._arrays.values.copy())

    @property
    def dual(self) -> np.ndarray:
        """The last dual iterate λ, by `[[period,] state, action]`."""
        self._drain()
        return self._shaped(self._arrays.dual.reshape(-1, self.n_states, self.n_actions).copy())

    @property
    def average_dual(self) -> np.ndarray:
        """The mean of the dual iterates so far, by `[[period,] state, action]`."""
        return self._shaped(self._weights() / max(self._iterations, 1))

    def learn_one(self, transition: Any) -> None:
        """One iteration on `(state, action, next_state, reward)`."""
        if type(transition) is tuple and len(transition) == 4:
            state, action, next_state, reward = transition
            if (
                type(state) is type(action) is type(next_state) is int
                and type(reward) in (float, int)
                and 0 <= state < self.n_states
                and 0 <= action < self.n_actions
                and 0 <= next_state < self.n_states
                and 0 <= reward <= self.reward_max
            ):
                self._queue.append(transition)
                if len(self._queue) >= _QUEUE_ROWS:
                    self._drain()
                return
        self.learn_many([transition])

    def learn_many(self, rows: Any) -> None:
        """One iteration per row, in order. One bad row refuses them all."""
        batch, problems = to_batch(rows, Limits()), Problems()
        indices = self._indices(batch, problems)
        raise_first(problems, len(batch))
        self._drain()
        self._iterate(*indices, batch.reward)

    def train(self, oracle: Any, samples: int) -> Self:
        """Learn from uniformly drawn pairs, as in the paper.

        `oracle` is a function `(state, action) -> (next_state, reward)`, a `spdstream.mdp.MDP`, or a Gymnasium
        toy-text environment. `MDP.normalized` brings rewards of any sign into range.
        """
        samples = whole_setting("samples", samples, 0)
        for rows in sampled(oracle, self.n_states, self.n_actions, samples, self._rng):
            self.learn_many(rows)
        return self

    def refusals(self, batch: Batch) -> Problems:
        """The rows of a checked batch that the paper's setting has no place for."""
        problems = Problems()
        self._indices(batch, problems)
        return problems

    def predict_proba_one(self, state: Any, period: int = 0) -> dict[Label, float]:
        """Each action's probability under the averaged dual."""
        period = whole_setting("period", period, 0, (self._horizon or 1) - 1)
        weights = self._weights()[period, _index(logged_label(state, "state"), "state", self.n_states)]
        return dict(enumerate((weights / weights.sum()).tolist()))

    def predict_one(self, state: Any, period: int = 0) -> Label:
        """The likeliest action under the averaged dual."""
        shares = self.predict_proba_one(state, period)
        return max(shares, key=shares.__getitem__)

    def policy(self, time_limit: float | None = None, progress: object = None) -> Policy:
        """The averaged dual as a policy. Its values are the last primal iterate. Nothing needs solving."""
        weights = self._weights()
        shares = (weights / weights.sum(axis=2, keepdims=True)).tolist()
        values, actions = self._arrays.values.tolist(), tuple(range(self.n_actions))
        logged = list(map(tuple, self._arrays.seen.reshape(self.n_states, -1).tolist()))
        entries = tuple(
            Entry(
                state,
                actions,
                tuple(row),
                values[period][state],
                sum(logged[state]),
                logged[state],
                self._horizon and period,
            )
            for period, rows in enumerate(shares)
            for state, row in enumerate(rows)
        )
        described = {"algorithm": "classic", "gamma": self._gamma, "horizon": self._horizon}
        described = {name: value for name, value in described.items() if value is not None}
        fallback = Choice(actions, (1 / self.n_actions,) * self.n_actions)
        return new_policy(SNAPSHOT_FORMAT, self.transitions, described, self.seed, states=entries, fallback=fallback)

    def dump(self) -> StateDict:
        self._drain()
        return {
            "kind": self.KIND,
            "settings": self._get_params(),
            "iterations": self._iterations,
            **{name: getattr(self._arrays, name) for name in _STORED},
        }

    def restore(self, tree: StateDict) -> None:
        """Take over a dumped iterate. It only makes sense under the settings that it was made with."""
        self._check(tree, "iterate was", *(name for name in self._get_params() if name != "seed"))
        self._queue.clear()
        self._iterations = int(tree["iterations"])
        for name in _STORED:
            getattr(self._arrays, name)[:] = tree[name]

    def _indices(self, batch: Batch, problems: Problems) -> list[np.ndarray]:
        problems.note(batch.done, lambda _: Refused("done is set, but the paper's algorithms have no episodes"))
        if batch.count is not None:
            problems.note(batch.count != 1, lambda _: Refused("count must be 1 for the paper's algorithms"))
        problems.note(
            (batch.reward < 0) | (batch.reward > self.reward_max),
            lambda row: Refused(
                f"reward must be from 0 to reward_max ({self.reward_max:g}); got {batch.reward[row]:g}",
                Reason.REWARD_RANGE,
            ),
        )
        sizes = {"state": self.n_states, "action": self.n_actions, "next_state": self.n_states}
        return [_index_column(getattr(batch, field), field, size, problems) for field, size in sizes.items()]

    def _drain(self) -> None:
        if self._queue:
            *indices, rewards = zip(*self._queue, strict=True)
            self._queue.clear()
            self._iterate(*(np.array(column, np.int64) for column in indices), np.array(rewards, np.float64))

    def _iterate(self, *columns: np.ndarray) -> None:
        iterate(self._arrays, self._iterations, self._gamma, self.reweight, *columns)
        self._iterations += len(columns[0])

    def _weights(self) -> np.ndarray:
        self._drain()
        weights = self._arrays.dual_sum if self._iterations else self._arrays.dual
        return weights.reshape(-1, self.n_states, self.n_actions)

    def _shaped(self, by_period: np.ndarray) -> np.ndarray:
        return by_period if self._horizon else by_period[0]


class DiscountedSPD(_Classic):
    """The paper's Algorithm 1, for a discounted problem whose pairs are sampled uniformly.

    Parameters
    ----------
    n_states
        States are the integers from 0 up to this.
    n_actions
        Actions are the integers from 0 up to this.
    gamma
        The discount per step.
    reward_max
        Rewards lie from 0 to this, which is the paper's σ.
    reweight
        Scale each step by the inverse of its pair's observed frequency, for logs that are not uniform.
    seed
        Seeds `train` and the policy's draws.

    Examples
    --------
    >>> from spdstream.mdp.systems import forest
    >>> learner = DiscountedSPD(3, 2, gamma=0.9, reward_max=4, seed=0).train(forest(), 200_000)
    >>> [learner.predict_one(state) for state in range(3)]
    [0, 0, 0]
    """

    KIND = "DiscountedSPD"

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        gamma: float,
        reward_max: float = 1.0,
        reweight: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(n_states, n_actions, None, reward_max, reweight, seed)
        self.gamma = discount_setting(gamma, None)
        period, root = np.zeros(1, PERIOD), math.sqrt(self.n_states)
        period["floor"] = self.reward_max / root
        period["total"] = self.reward_max * root / (1 - self.gamma)
        period["ceiling"] = self.reward_max / (1 - self.gamma)
        period["primal_step"] = period["dual_step"] = root
        self._start(period, self.gamma)

    @classmethod
    def _unit_test_params(cls) -> Any:
        yield {"n_states": 3, "n_actions": 2, "gamma": 0.9}


class FiniteHorizonSPD(_Classic):
    """The paper's Algorithm 2: one value and one dual for each period, with no discount.

    It takes the parameters of `DiscountedSPD`, with `horizon`, the number of periods, in place of `gamma`.

    Examples
    --------
    >>> learner = FiniteHorizonSPD(1, 2, horizon=3, seed=0).train(lambda state, action: (0, float(action)), 2000)
    >>> learner.predict_one(0, period=2)
    1
    """

    KIND = "FiniteHorizonSPD"

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        horizon: int,
        reward_max: float = 1.0,
        reweight: bool = False,
        seed: int | None = None,
    ) -> None:
        self.horizon = whole_setting("horizon", horizon, 1)
        super().__init__(n_states, n_actions, self.horizon, reward_max, reweight, seed)
        periods, left = np.zeros(self.horizon, PERIOD), np.arange(self.horizon, 0, -1.0)
        periods["floor"] = [1 / self.horizon, *(1 / (left * (left + 1)))[1:]]
        periods["total"] = self.n_states / left
        periods["ceiling"] = left * self.reward_max
        periods["primal_step"] = self.n_actions * left**2 * self.reward_max
        periods["dual_step"] = self.n_states / (left**2 * self.reward_max)
        periods["previous"] = np.arange(self.horizon) - 1
        periods["following"] = [*range(1, self.horizon), -1]
        self._start(periods, 1.0)

    @classmethod
    def _unit_test_params(cls) -> Any:
        yield {"n_states": 3, "n_actions": 2, "horizon": 4}


def _index(label: Label | None, field: str, size: int) -> int:
    key = None if label is None else label_key(label)
    if not isinstance(key, int) or not 0 <= key < size:
        raise Refused(f"{field} must be an integer from 0 to {size - 1}; got {quoted(label)}")
    return key


def _index_column(column: Coded, field: str, size: int, problems: Problems) -> np.ndarray:
    indices = converted(column, lambda label: _index(label, field, size), problems)
    return np.array([index or 0 for index in indices.values], np.int64)[indices.codes]
