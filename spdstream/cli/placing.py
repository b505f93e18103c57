"""The way from records to transitions for a command that keeps no state folder."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from spdstream.cli.wiring.experiment import timing_of
from spdstream.data.batch import Batch, join_batches
from spdstream.data.columns import Problems
from spdstream.forecast.checks import Doubt
from spdstream.service.protocols import NO_RECORD, Events, Joined, TopicPartition
from spdstream_connectors.mapping.clusters import Clusters
from spdstream_connectors.mapping.parsed import Parsed
from spdstream_connectors.mapping.spellings import Spellings
from spdstream_connectors.stages import Stages

if TYPE_CHECKING:
    from spdstream.service.offline import TemporaryLedger

_FILES = TopicPartition("(files)", 0)


class OfflinePipeline:
    """Money is placed by a temporary ledger, which is opened at the first record that needs one."""

    def __init__(self, stages: Stages) -> None:
        self._stages = stages
        self._clusters = Clusters(stages.mapper.rows, stages.mapper.limits)
        self._ledger: TemporaryLedger | None = None
        self.spellings = Spellings()
        self.filed = 0
        self.doubts: list[Doubt] = []

    def take(self, parsed: Parsed, stream: TopicPartition | None = None) -> Joined:
        """The transitions that these records finish at once."""
        mapper, joiner = self._stages.mapper, self._stages.joiner
        self._clusters.observe(parsed)
        mapped = mapper.map(parsed)
        for events in joiner.hand_over(mapper.files_rows):
            self._file(mapper.facts_of(events))
        if parsed.are_outcomes:
            mapped.facts = list(map(self.spellings.of_outcomes, mapped.facts))
        elif mapper.fields.has_outcome_log:
            for decisions in mapped.facts:
                self.spellings.of_decisions(decisions)
        self._file(mapped.facts)
        joined = joiner.join(mapped, stream)
        self._stages.inspector.observe(parsed, joined)
        return joined

    def finish(self, is_over: bool) -> Iterator[Joined]:
        """The rest. If the log `is_over`, no decision is too young to learn from."""
        yield from self._stages.joiner.finish()
        if self._ledger is None:
            return
        summary = self._ledger.finish(is_over)
        self.doubts = summary.doubts
        yield _from_no_record(join_batches([]), summary.skipped)
        for rows in self._ledger.transitions():
            batch, unreadable = self._stages.mapper.decode_steps(rows)
            yield _from_no_record(self._clusters.applied(batch), Counter(unreadable=unreadable))

    def close(self) -> None:
        if self._ledger is not None:
            self._ledger.close()

    def _file(self, facts: Sequence[Events]) -> None:
        """Each record gets a position of its own, whichever file it came from."""
        if not facts:
            return
        if self._ledger is None:
            from spdstream.service.offline import TemporaryLedger

            fields = self._stages.mapper.fields
            # Without a look-ahead these commands discount by the decision, and not by the gaps between decisions.
            self._ledger = TemporaryLedger(timing_of(fields, gamma=None if fields.look_ahead else 1.0))
        origin = np.concatenate([part.origin for part in facts])
        first, size = origin.min(), int(np.ptp(origin)) + 1
        from_zero = [part._replace(order=part.order - (first << 24)) for part in facts]
        self._ledger.add(from_zero, _FILES, self.filed + np.arange(size))
        self.filed += size


def _from_no_record(batch: Batch, skipped: Counter[str]) -> Joined:
    return Joined(batch, np.full(len(batch), NO_RECORD), Problems(), +skipped)
