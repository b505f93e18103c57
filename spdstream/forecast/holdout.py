"""Rows that a policy has not seen, kept in the form that its evaluation needs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spdstream.data.batch import Batch, raw_columns, to_batch
from spdstream.data.columns import Problems, as_column, coded
from spdstream.data.frame import Frame, frame_of_records
from spdstream.data.labels import Label
from spdstream.data.limits import Limits
from spdstream.data.raw import to_raw_batch
from spdstream.forecast.clustering import UnitRows
from spdstream.forecast.estimate import Estimate
from spdstream.forecast.from_counts import estimate
from spdstream.forecast.from_fields import Forecaster
from spdstream.forecast.pasts import with_pasts
from spdstream.forecast.shares import policy_shares
from spdstream.forecast.starts import Starts
from spdstream.forecast.tails import Tails
from spdstream.learners.discounting import Discounting
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.leaves import by_action
from spdstream.learners.features.encode.memory import without_past
from spdstream.learners.features.encode.queue import Queue
from spdstream.learners.features.encode.sample import Sample, shuffled
from spdstream.learners.features.estimate.fitted import Progress
from spdstream.learners.label_sample import LabelSample, table_memory
from spdstream.learners.tabular.counts import Counts
from spdstream.learners.tabular.model import EmpiricalModel
from spdstream.policy import Policy
from spdstream.policy.encoding import StateEncoder
from spdstream.policy.snapshot import Memory
from spdstream.runtime.background import one_core
from spdstream.runtime.storage import StateDict

_SAMPLE_ROWS = 100_000
_SHOWN_STATES = 30_000
_NO_PASTS = "no forecast: the policy was learned with the units' pasts, and too few of these rows show one"


class _Rows(NamedTuple):
    """If there is a `memory`, hidden state is known of. `labels` are by row, for a table."""

    log: Dataset
    earlier: Dataset | None
    starts: Frame | None
    memory: Memory | None
    labels: list[Label] | None = None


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

    It may also be shown rows that the policy has seen, as units begin their lives before the rows that are held out.
    """

    def __init__(self, limits: Limits, discounting: Discounting | None = None, clustered: bool = False) -> None:
        self._counts = Counts(limits, discounting=discounting)
        self._sample, self._earlier = Sample(_SAMPLE_ROWS), Sample(2 * _SAMPLE_ROWS)
        self._labelled, self._earlier_labelled = LabelSample(), LabelSample()
        self._room, self._tails, self._units = Queue(limits), Tails(), UnitRows()
        self._earlier_room = Queue(limits)
        self._categories: list[str] = []
        self._goes_on = False  # whether any row has a next state
        self._starts = Starts(units_are_episodes=not clustered)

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

    def add_earlier(self, batch: Batch, categories: list[str] | None = None) -> None:
        self._starts.add(batch)
        if _is_labelled(batch):
            self._earlier_labelled.add(batch)
        elif len(batch) and batch.unit is not None:
            batch = self._earlier_room.admit(batch, self._earlier)
            self._earlier.add(Dataset.of(batch, categories or ()), batch.serial)

    def add(self, batch: Batch, categories: list[str] | None = None) -> None:
        self._starts.add(batch)
        self._goes_on |= not batch.done.all()
        if _is_labelled(batch):
            self._labelled.add(batch)
            weights = self._counts.weights(numbered := self._counts.number(batch), batch.probability)
            self._counts.add_weighted(numbered, weights)
            if batch.unit is not None or weights is not None:
                self._units.add(numbered, batch.unit, weights)
            self._tails.add(batch.reward, batch.count)
        if len(batch) and batch.fields is not None and not self._room.refusals(batch):
            batch = self._room.admit(batch, self._sample)
            self._categories = categories or []
            self._sample.add(Dataset.of(batch, categories or ()), batch.serial)

    def evaluation(
        self, policy: Policy, baseline: Policy | None = None, earlier: Dataset | None = None
    ) -> Callable[[Progress], Estimate]:
        """The work that gives the estimate on the rows so far. Another thread may do it while more are added.

        A `baseline` takes the place of the log's usual action. `earlier` rows take that of those that it was shown.
        """
        first, discounting = self._starts.rows(), Discounting.described(policy.snapshot.learner)
        forecast = partial(_from_fields, policy, baseline, self.transitions)
        if not policy.rules and not policy.horizon and len(self._labelled):
            log, labels, places = self._labelled.rows()
            values = np.array([policy.value(label) for label in labels])
            if memory := policy.snapshot.memory or table_memory(log, places, values, discounting):
                earlier = self._earlier_labelled.rows()[0] if len(self._earlier_labelled) else None
                return partial(forecast, _Rows(log, earlier, None, memory, [labels[k] for k in places[:, 0].tolist()]))
        if not self.raw or policy.horizon:
            states: list[Any] = first.state.tolist() if first else []
            result = estimate(policy, self._counts, self._tails.rows_to_see_them, self._units, states, baseline)
            is_tested = len(self._labelled) or not (discounting.gamma and self._goes_on)
            result = replace(result, past=None if is_tested else "unknown")
            return lambda progress: Estimate(self.transitions, problem=_NO_PASTS) if policy.snapshot.memory else result
        starts = first.fields.with_categories(self._categories) if first and first.fields else None
        earlier = earlier or (self._earlier.log() if self._earlier.seen else None)
        return partial(forecast, _Rows(self._sample.log(), earlier, starts, policy.snapshot.memory))

    def states(self) -> list[Any]:
        """A sample of the rows' states, as a policy takes them."""
        if self.raw:
            return shuffled(self._sample.log()).state[:_SHOWN_STATES].records()
        model = EmpiricalModel(self._counts)
        times = np.ceil(model.visits * min(_SAMPLE_ROWS * 10 / model.visits.sum(), 1)).astype(np.int64).tolist()
        return [state for state, visits in zip(model.states, times, strict=True) for _ in range(visits)]

    def dump(self) -> StateDict:
        return self._counts.dump() | {
            "sample": self._sample.dump(),
            "tails": self._tails.dump(),
            "labelled": self._labelled.dump(),
        }

    def restore(self, tree: StateDict) -> None:
        self._counts.restore(tree)
        if "sample" in tree:
            self._sample.restore(tree["sample"])
        if "labelled" in tree:
            self._labelled.restore(tree["labelled"])
        if "tails" in tree:
            self._tails.restore(tree["tails"])


def _from_fields(
    policy: Policy, baseline: Policy | None, transitions: int, rows: _Rows, progress: Progress
) -> Estimate:
    """A policy with rules that read the past is judged by those."""
    discounting = Discounting.described(policy.snapshot.learner)
    log, order, memory = with_pasts(rows.log, rows.earlier, rows.memory, discounting)
    if rows.memory and memory is None:
        return Estimate(transitions, problem=_NO_PASTS)

    def shares(one: Policy) -> np.ndarray:
        if one.remembering and one.snapshot.memory:
            own = with_pasts(rows.log, rows.earlier, one.snapshot.memory, discounting).log if one is baseline else log
            return policy_shares(one.remembering, own)
        if rows.labels is None:
            return policy_shares(one, without_past(log))
        return by_action([one.entry(label) or one.snapshot.fallback for label in rows.labels], log.actions)[order]

    own, other = shares(policy), shares(baseline) if baseline else None
    forecaster = Forecaster(log, discounting, progress, rows.starts, memory, must=rows.memory is not None)
    past = "used" if forecaster.remembers else "unknown" if memory is None and log.discount(discounting).any() else None
    return replace(forecaster.forecasts([own], transitions, other)[0], past=past)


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
