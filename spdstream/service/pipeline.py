"""The whole way of a record: source → decode → map → join → learner. `solving.py` then makes the snapshot."""

from collections.abc import Collection
from dataclasses import dataclass, field

from spdstream.service.experimenting import Experimenting
from spdstream.service.protocols import Joined, Position, Records, Stages, Stream
from spdstream.service.rejections import Rejections
from spdstream.service.training import Training


@dataclass
class Pipeline:
    stages: Stages
    training: Training
    experimenting: Experimenting
    rejections: Rejections
    positions: dict[Stream, Position] = field(default_factory=dict)

    def take(self, records: Records, unread: Collection[Stream] | None = ()) -> None:
        """`unread` are the streams that have more. Raises `Unavailable` or `OSError` with nothing changed."""
        self.rejections.make_room()
        parsed = self.stages.decoder.decode(records.values, records.stream)
        mapped = self.stages.mapper.map(parsed)
        joined = self.stages.joiner.join(mapped, records.stream, unread)
        self.stages.inspector.observe(parsed, joined.batch)
        self.experimenting.observe(mapped.exposures, mapped.outcomes)
        self.training.spend(mapped.exposures)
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
        batch = joined.without(self.training.learner.refusals(joined.batch))
        self.rejections.skipped += joined.skipped
        if len(batch):
            self.training.learn(batch, has_arms=self.experimenting.begun)
