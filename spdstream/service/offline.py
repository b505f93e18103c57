"""A ledger in a temporary folder, so that `fit` and `evaluate` place money exactly as the service does."""

import math
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.forecast.checks import Doubt
from spdstream.ledger import steps
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.history import History
from spdstream.runtime.clock import Clock
from spdstream.service.analysis import Analysis, Findings, Timing
from spdstream.service.protocols import Events, TopicPartition
from spdstream.service.write_buffer import WriteBuffer

_TOO_SHORT = "the log is too short to show how late units come back or pay, so some of that is missing"


class Summary(NamedTuple):
    """`skipped` counts what is not learned, by reason."""

    skipped: Counter[str]
    doubts: list[Doubt]


class TemporaryLedger:
    """Add every record, then `finish`, and then read the `transitions`."""

    def __init__(self, timing: Timing) -> None:
        self._analysis = Analysis(replace(timing, outcome_wait=0.0, fields=()), Clock(), is_whole_log=True)
        self._stack = ExitStack()
        path = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        self._history = History(self._stack.enter_context(closing(LedgerFolder(path))), timing.timezone)
        self._stack.callback(self._history.engine.close)
        self._buffer = WriteBuffer(self._history.folder)
        self._findings = Findings()

    def close(self) -> None:
        self._stack.close()

    def add(self, facts: Sequence[Events], stream: TopicPartition, offsets: np.ndarray) -> None:
        self._buffer.make_room()
        self._buffer.add(facts, stream, offsets)

    def finish(self, is_over: bool = False) -> Summary:
        """If the log `is_over`, nothing more can follow from any decision, and all are ripe."""
        history = self._history
        self._buffer.flush()
        history.prepare()
        while history.folder.incoming:
            history.flush()
            history.prepare()
        with history.reading() as reader:
            found = self._analysis.study(reader, history.folder.manifest)
        self._findings = found = found._replace(until=math.inf, ripening=0) if is_over else found
        review = found.review
        skipped = Counter(ripening=found.ripening, conflict=review.conflicts, unmatched=review.unplaced.outcomes)
        is_short = not is_over and review.ripeness is not None and review.ripeness.provisional
        texts = ((_TOO_SHORT * is_short, False), (review.unplaced.trouble, False), (review.unplaced.by_action, True))
        doubts = [Doubt(text, unsafe=unsafe) for text, unsafe in texts if text] + list(review.about_ids)
        return Summary(skipped + Counter(repeated=history.folder.manifest.repeated), doubts)

    def transitions(self) -> Iterator[pa.RecordBatch]:
        """In the order of time, for the mapper to read."""
        with self._history.reading() as reader:
            yield from steps.transitions(reader, self._findings.reckoning, -math.inf, self._findings.until)
