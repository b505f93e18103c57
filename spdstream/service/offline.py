"""A ledger in a temporary folder, so that `fit` and `evaluate` place money exactly as the service does."""

import math
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spdstream.forecast.checks import Doubt
from spdstream.ledger import joining, sealing
from spdstream.ledger.engine import Engine, Keys
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.overview import overview
from spdstream.ledger.ripeness import ripeness
from spdstream.ledger.watermark import read_clock
from spdstream.service.analysis import Timing
from spdstream.service.protocols import Facts, Stream
from spdstream.service.write_buffer import WriteBuffer


class Summary(NamedTuple):
    """`skipped` counts what is not learned, by reason."""

    skipped: Counter[str]
    doubts: list[Doubt]


class TemporaryLedger:
    """Add every record, then `finish`, and then read the `transitions`."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._stack = ExitStack()
        path = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        self._engine = Engine(self._stack.enter_context(closing(LedgerFolder(path))))
        self._filing = WriteBuffer(self._engine.folder)
        self._until = math.inf

    def close(self) -> None:
        self._stack.close()

    def add(self, facts: Sequence[Facts], stream: Stream, offsets: np.ndarray) -> None:
        self._filing.make_room()
        self._filing.add(facts, stream, offsets)

    def finish(self, is_over: bool = False) -> Summary:
        """If the log `is_over`, nothing more can follow from any decision, and all are ripe."""
        self._filing.flush()
        while self._engine.folder.incoming:
            sealing.seal(self._engine, hurried=True)
        timing = self._timing
        self._rules = joining.Rules(timing.look_ahead, timing.expiry, one_step=timing.one_step)
        with self._engine.reading(hurried=True) as reader:
            held, now = overview(reader), read_clock(reader).now or 0.0
            survey = joining.survey(reader, now, Keys(), timing.one_step)
            self._until = (
                math.inf if is_over else now - ripeness(survey.returns, survey.payments, timing.look_ahead).age
            )
            totals = joining.totals(reader, self._rules, self._until, held.buckets, -math.inf)
        skipped = Counter(ripening=totals.ripening, conflict=totals.conflicts, unmatched=totals.money.unplaced_outcomes)
        return Summary(skipped + Counter(repeated=self._engine.folder.notes.repeated), [])

    def transitions(self) -> Iterator[pa.RecordBatch]:
        """In the order of time, for the mapper to read."""
        with self._engine.reading(hurried=True) as reader:
            yield from joining.transitions(reader, self._rules, -math.inf, self._until, Keys())
