"""Compiles every loop into numba's cache. A container image runs this at build time, so that it starts at once."""

import numpy as np

from spdstream.classic import DiscountedSPD
from spdstream.data.keys import keys_of_texts
from spdstream.data.limits import Limits
from spdstream.learners.features.learner import FeatureSPD
from spdstream.learners.tabular.spd import SPD
from spdstream.policy.caps import cap_of
from spdstream.service.protocols import Values
from spdstream_connectors.decoding import binary_scanner as binary
from spdstream_connectors.decoding.formats import Wanted, pattern_of, scanned
from spdstream_connectors.kafka.batches import cut_batches
from spdstream_connectors.kafka.headers import values_with_headers
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages


def warm_up() -> None:
    cut_batches(b"", 0, [])
    values_with_headers(Values(b"\x02\x08__op\x02u", np.zeros(1, np.int64), np.zeros(1, np.int64)))
    stages = Stages(Fields(), Limits())
    batch = stages.transitions(stages.decoder.decode(Values.of([b'["a",1,"a",0.5]'] * 100))).batch
    _join_some()
    _file_some()
    learner = SPD()
    learner.learn_many(batch)
    learner.learn_one(("a", 1, "a", 0.5))
    learner.prediction_errors(batch)
    learner.refine(0)
    learner.policy()
    raw, k = FeatureSPD(), np.arange(600)
    raw.plan_with((cap_of("1=1/2s"),))
    x, action = k % 7, k**2 % 11 % 2
    steps = {"state": {"x": x}, "next_state": {"x": (x + 1) % 7}, "action": action, "reward": (x - 3.0) * action}
    raw.learn_many(steps | {"unit": k // 20, "time": k % 20})
    raw.policy()
    DiscountedSPD(1, 1, 0.5).learn_many([(0, 0, 0, 0.5)])


def _file_some() -> None:
    row = b'{"spdstream":"decision","unit":"u%d","time":0,"state":{"x":1},"action":"a","decision_id":"d"}'
    stages = Stages(Fields(features=("x",)), Limits(), ledger=True, quiet=True)
    stages.mapper.map(stages.decoder.decode(Values.of([row % k for k in range(100)])))


def _join_some() -> None:
    row = b'{"u":"u","n":%d,"t":"2026-01-01T00:00:%02dZ","state":"\\u00e9","action":1,"reward":0.5}'
    stages = Stages(Fields(episode="u", time="t", id="n", outcome_wait=1), Limits(), quiet=True)
    stages.transitions(stages.decoder.decode(Values.of([row % (k, k // 2) for k in range(100)])))
    stages.joiner.restore(stages.joiner.dump())
    keys_of_texts(["u"])
    nothing = (0, Values.of([]), np.zeros(0, bool))
    scanned(binary.scan_avro, pattern_of(b"", {}, Wanted([])), *nothing)
    scratch = (np.zeros(0, np.int64), np.zeros((0, 2), np.int64))
    scanned(
        binary.scan_protobuf,
        binary.MessageTable(np.frombuffer(bytes(8), np.uint8), np.zeros(1, binary.FIELD), 0, *scratch),
        *nothing,
    )


if __name__ == "__main__":
    warm_up()
