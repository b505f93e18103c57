"""Rows that a policy has not seen, kept in the form that its evaluation needs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spdstream.data.batch import Batch, raw_columns, to_batch
from spdstream.data.columns import Problems, as_column, coded
from spdstream.data.frame import frame_of_records
from spdstream.data.limits import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.forecast.clustering import UnitRows
from spdstream.forecast.estimate import Estimate
from spdstream.forecast.from_counts import estimate
from spdstream.forecast.from_fields import Forecaster
from spdstream.forecast.shares import policy_shares
from spdstream.forecast.starts import Starts
from spdstream.forecast.tails import Tails
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.queue import Queue
from spdstream.learners.features.encode.sample import Sample, shuffled
from spdstream.learners.features.estimate.fitted import Progress
from spdstream.learners.tabular.counts import Counts
from spdstream.learners.tabular.model import EmpiricalModel
from spdstream.policy import Policy
from spdstream.policy.encoding import StateEncoder
from spdstream.runtime.background import one_core
from spdstream.runtime.storage import StateDict

_SAMPLE_ROWS = 100_000
_SHOWN_STATES = 30_000


def evaluate(policy: Policy, rows: Any) -> Estimate:
    """Estimate a policy's lift over the behaviour in `rows`, which must be new to it.

    Parameters
    ----------
    policy
        The policy to test.
    rows
        Transitions, in any form that its learner's `learn_many` takes.

    Examples
    --------
    >>> from spdstream import SPD
    >>> log = [("low", "order", "low", 3.0), ("low", "wait", "low", 1.0)] * 100
    >>> learner = SPD(gamma=0)
    >>> learner.learn_many(log[:100])
    >>> round(evaluate(learner.policy(), log[100:]).lift, 6)
    1.0
    """
    holdout, timed = Holdout.for_policy(policy, Limits()), bool(policy.snapshot.learner.get("look_ahead"))
    if policy.rules:
        holdout.add(to_raw_batch(rows, Limits(), timed), policy.lookup.categories)
    else:
        recipe = policy.recipe
        rows = list(rows) if isinstance(rows, Iterator) else rows
        batch = to_batch(rows, Limits(), policy.label if recipe else None, timed)
        holdout.add(_with_raw_fields(batch, rows, recipe) if recipe and recipe.bins and batch is not rows else batch)
    with one_core():
        return holdout.evaluation(policy)(lambda share: None)


class Holdout:
    """Counts of the rows' labels, and a sample of their raw fields. The forecast uses the fields if it can.

    `starts` may also be shown rows that the policy has seen, as episodes begin before the rows that are held out.
    """

    def __init__(self, limits: Limits, discounting: Discounting | None = None, clustered: bool = False) -> None:
        self._counts = Counts(limits, discounting=discounting)
        self._sample = Sample(_SAMPLE_ROWS, in_runs=False)  # a forecast needs no order, and runs would widen its error
        self._room, self._tails, self._units = Queue(limits), Tails(), UnitRows()
        self._categories: list[str] = []
        self.starts = Starts(units_are_episodes=not clustered)

    @classmethod
    def for_policy(cls, policy: Policy | None, limits: Limits, clustered: bool = False) -> "Holdout":
        """One that discounts as the policy's learner did."""
        learner = policy.snapshot.learner if policy else {}
        return cls(limits, Discounting.described(learner) if learner.get("look_ahead") else None, clustered)

    @property
    def transitions(self) -> int:
        return max(self._counts.transitions, self._sample.seen)

    @property
    def raw(self) -> bool:
        return self._sample.seen >= max(self._counts.transitions, 1)

    def refusals(self, batch: Batch) -> Problems:
        return self._counts.refusals(batch) if _is_labelled(batch) else self._room.refusals(batch)

    def add(self, batch: Batch, categories: list[str] | None = None) -> None:
        self.starts.add(batch)
        if _is_labelled(batch):
            self._counts.add(numbered := self._counts.number(batch))
            if batch.unit is not None:
                self._units.add(numbered, batch.unit)
            self._tails.add(batch.reward, batch.count)
        if len(batch) and batch.fields is not None and not self._room.refusals(batch):
            self._room.admit(batch)
            self._categories = categories or []
            self._sample.add(Dataset.of(batch, categories or ()), batch.serial)

    def evaluation(self, policy: Policy, baseline: Policy | None = None) -> Callable[[Progress], Estimate]:
        """The work that gives the estimate on the rows so far. Another thread may do it while more are added.

        A `baseline` takes the place of the log's usual action.
        """
        first = self.starts.rows()
        if not self.raw or policy.horizon:
            states: list[Any] = first.state.tolist() if first else []
            result = estimate(policy, self._counts, self._tails.rows_to_see_them, self._units, states, baseline)
            return lambda progress: result
        log, transitions = self._sample.log(), self.transitions
        starts = first.fields.with_categories(self._categories) if first and first.fields else None

        def work(progress: Progress) -> Estimate:
            rows = shuffled(log)
            shares, other = policy_shares(policy, rows), policy_shares(baseline, rows) if baseline else None
            forecaster = Forecaster(rows, Discounting.described(policy.snapshot.learner), progress, starts)
            return forecaster.forecasts([shares], transitions, other)[0]

        return work

    def states(self) -> list[Any]:
        """A sample of the rows' states, as a policy takes them."""
        if self.raw:
            return shuffled(self._sample.log()).state[:_SHOWN_STATES].records()
        model = EmpiricalModel(self._counts)
        times = np.ceil(model.visits * min(_SAMPLE_ROWS * 10 / model.visits.sum(), 1)).astype(np.int64).tolist()
        return [state for state, visits in zip(model.states, times, strict=True) for _ in range(visits)]

    def dump(self) -> StateDict:
        return self._counts.dump() | {"sample": self._sample.dump(), "tails": self._tails.dump()}

    def restore(self, tree: StateDict) -> None:
        self._counts.restore(tree)
        if "sample" in tree:
            self._sample.restore(tree["sample"])
        if "tails" in tree:
            self._tails.restore(tree["tails"])


def _is_labelled(batch: Batch) -> bool:
    return batch.fields is None or any(label is not None for label in batch.state.values)


def _with_raw_fields(batch: Batch, rows: Any, recipe: StateEncoder) -> Batch:
    columns = raw_columns(rows)
    states, following = (coded(as_column(columns[role])).tolist() for role in ("state", "next_state"))
    cells = [recipe.cells(state) for state in states]
    next_cells = [{} if done else recipe.cells(state) for state, done in zip(following, batch.done, strict=True)]
    if batch.count is not None or None in cells or None in next_cells:
        return batch
    return replace(batch, fields=frame_of_records(cells), next_fields=frame_of_records(next_cells))  # type: ignore[arg-type]
