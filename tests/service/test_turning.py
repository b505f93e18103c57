"""A log's own rows turn to the ledger at its first outcome."""

from unittest.mock import MagicMock, Mock

import numpy as np
import pytest

from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import Position, Records, TopicPartition, Unavailable
from testbed.ledgers import Ledger, outcome
from tests.connectors.decoding import values_of


def test_nothing_is_filed_until_a_checkpoint_holds_the_turn(tmp_path):
    ledger = Ledger(tmp_path, episode="who", time="at")
    pipeline = Pipeline(ledger.stages, ledger.buffer, Mock(refusals=lambda batch: {}), MagicMock())
    pipeline.checkpoint = Mock(side_effect=[False, False, True])

    def take(record, offset):
        pipeline.take(
            Records(TopicPartition("t", 0), values_of([record]), np.array([offset]), Position("", offset + 1))
        )

    take({"who": "a", "at": 1, "state": "s", "action": "go", "reward": 0}, 0)
    for _ in range(2):
        with pytest.raises(Unavailable, match="checkpoint"):
            take(outcome("a", 2, 5), 1)
    assert (ledger.stages.joiner.open, ledger.buffer.waiting) == (1, 0)
    take(outcome("a", 2, 5), 1), take(outcome("a", 3, 5), 2)
    assert (ledger.stages.joiner.open, ledger.buffer.waiting) == (0, 3)
