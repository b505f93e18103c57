"""The whole way of a record.

    source → decode → map ─┬→ rows with their own reward → stitcher ─┬→ learner → snapshot (solving.py)
                           └→ decisions, outcomes → ledger → steps ──┘

Decisions and outcomes take the lower way, on which `worker.py` takes over from the ledger on.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np

from spdstream.service.protocols import Joined, Position, Records, Stages, TopicPartition, Unavailable
from spdstream.service.rejections import Rejections
from spdstream.service.training import Training
from spdstream.service.write_buffer import WriteBuffer

_HANDED_OVER = TopicPartition("(before the ledger)", 0)


def hand_over_waiting(stages: Stages, buffer: WriteBuffer) -> None:
    """Move the rows that wait in the stitcher to the ledger, once those that follow them go there."""
    first = 0
    for events in stages.joiner.hand_over(stages.mapper.files_rows):
        offsets = first + np.arange(len(events))
        buffer.add(stages.mapper.facts_of(events), _HANDED_OVER, offsets)
        first += len(events)


@dataclass
class Pipeline:
    """The committer sets `checkpoint`, which returns whether one was written."""

    stages: Stages
    buffer: WriteBuffer
    training: Training
    rejections: Rejections
    positions: dict[TopicPartition, Position] = field(default_factory=dict)
    checkpoint: Callable[[], bool] = field(init=False)
    _is_turning: bool = False  # whether the log's rows are to go to the ledger, and no checkpoint says so yet

    def take(self, records: Records, unread: Collection[TopicPartition] | None = ()) -> None:
        """`unread` are the streams that have more. Raises `Unavailable` or `OSError` with nothing changed."""
        self.rejections.make_room()
        self.buffer.make_room()
        parsed = self.stages.decoder.decode(records.values, records.stream)
        filed_rows = self.stages.mapper.files_rows
        mapped = self.stages.mapper.map(parsed)
        self._is_turning |= self.stages.mapper.files_rows and not filed_rows
        # A restart must hand over these very rows. If it read on from an earlier checkpoint, others would be waiting.
        if self._is_turning and not self.checkpoint():
            raise Unavailable("the checkpoint cannot be written")
        self._is_turning = False
        hand_over_waiting(self.stages, self.buffer)
        self.buffer.add(mapped.facts, records.stream, records.offsets)
        self.training.spend(mapped.facts)
        joined = self.stages.joiner.join(mapped, records.stream, unread)
        self.stages.inspector.observe(parsed, joined)
        joined.number(records)
        self._learn(joined)
        self.rejections.refuse(records, joined.problems)
        # Other threads read the positions, so they are replaced and never changed.
        self.positions = self.positions | {records.stream: records.after}

    def settle(self) -> bool:
        """Call when no stream has anything unread. Returns whether that finished or dropped anything."""
        joined = self.stages.joiner.settle()
        self._learn(joined)
        return len(joined.batch) > 0 or joined.skipped.total() > 0

    def _learn(self, joined: Joined) -> None:
        batch = joined.without(self.training.refusals(joined.batch))
        self.rejections.skipped += joined.skipped
        if len(batch):
            self.training.learn(batch)
