"""What a learner keeps of its transitions, apart from what it has fitted to them, so that it can be gathered anew."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spdstream.data.batch import Batch
from spdstream.data.columns import Coded, Problems
from spdstream.data.limits import Limits
from spdstream.learners.features.encode.dataset import Dataset
from spdstream.learners.features.encode.queue import Queue
from spdstream.learners.features.encode.sample import Sample
from spdstream.learners.protocol import LiveLearner
from spdstream.policy import Policy
from spdstream.runtime.storage import StateDict

_SPARE = 1.5  # times the sample's size, so that rare actions still fill their share


def admitted(batch: Batch, refusals: Problems) -> tuple[Batch, int]:
    """The rows that are not refused, and how many transitions the others stand for."""
    if not refusals:
        return batch, 0
    kept = batch[refusals.good_rows(len(batch))]
    return kept, batch.transitions - kept.transitions


class Counted:
    """The evidence of a learner that keeps counts, which is the learner itself."""

    wanted_rows = np.inf
    dropped = 0  # transitions that there was no room for

    def __init__(self, learner: LiveLearner) -> None:
        self._learner = learner

    @property
    def transitions(self) -> int:
        return self._learner.transitions

    def add(self, batch: Batch, share: float = 1.0) -> None:
        batch, dropped = admitted(batch, self._learner.refusals(batch))
        self.dropped += dropped
        if len(batch):
            self._learner.learn_many(batch)

    def learner(self, latest: Policy | None) -> LiveLearner:
        return self._learner

    def dump(self) -> StateDict:
        return self._learner.dump()

    def restore(self, tree: StateDict) -> None:
        """From a dump of evidence, or of a learner."""
        self._learner.restore(tree)


class Sampled:
    """The evidence of a learner that keeps a sample. Gathering it starts no fit."""

    dropped = 0  # transitions that there was no room for

    def __init__(self, learner: Any) -> None:
        self._learner, self._limits = learner, learner.limits or Limits()
        self._sample, self._room = (
            Sample(learner.sample_size, learner.half_life, learner.seed or 0),
            Queue(self._limits),
        )
        # Under a half-life it matters which rows are the latest, so none may be skipped.
        self.wanted_rows = np.inf if learner.half_life else _SPARE * learner.sample_size

    @property
    def transitions(self) -> int:
        return self._sample.seen

    def add(self, batch: Batch, share: float = 1.0) -> None:
        """`batch` may be a random `share` of the rows that it stands for."""
        batch, dropped = admitted(batch, self._room.refusals(batch))
        self.dropped += round(dropped / share)
        if len(batch):
            batch = self._room.admit(batch, self._sample)
            self._sample.add(Dataset.of(batch, self._learner.categories or ()), batch.serial, share)

    def learner(self, latest: Policy | None) -> LiveLearner:
        """It answers with the `latest` policy until its first fit is done."""
        self._learner.restore(self.dump() | {"policy": latest and latest.to_json()})
        return self._learner

    def dump(self) -> StateDict:
        return self._learner.dump() | {"sample": self._sample.dump()}

    def restore(self, tree: StateDict) -> None:
        self._sample.restore(tree["sample"])
        self._room = Queue(self._limits, self._sample.log() if self._sample.seen else None)

    def texts(self) -> set[str]:
        return set(self._sample.log().state.trimmed().texts.values()) if self._sample.seen else set()

    def restore_revised(self, tree: StateDict, features: list[str], added_costs: Callable[[Coded], np.ndarray]) -> None:
        """From a dump that was made with other fields, costs or half-life. A field that its rows lack is missing."""

        def revised(log: Dataset) -> Dataset:
            names = tuple(name for name in log.state.names if any(f"{name}.".startswith(f"{f}.") for f in features))
            frames = (
                frame.under(names).with_categories(self._learner.categories or ())
                for frame in (log.state, log.next_state)
            )
            reward = log.reward - added_costs(Coded(log.actions, log.action))
            return replace(log, state=next(frames), next_state=next(frames), reward=reward)

        self._sample.restore(tree["sample"])
        self._sample.revise(revised, tree["settings"]["half_life"])
        self.restore(self.dump())


Evidence = Counted | Sampled


def evidence_for(learner: LiveLearner) -> Evidence:
    """Of a learner that has learned nothing yet."""
    return Sampled(learner) if hasattr(learner, "sample_size") else Counted(learner)


def sampled_rows(learner: Any) -> Dataset | None:
    """Those that a learner of raw fields keeps."""
    return learner._sample.log() if learner._sample.seen else None
