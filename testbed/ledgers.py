"""Records as a client writes them, and a ledger with no service around it."""

import json
import math

import numpy as np

from spdstream import Limits
from spdstream.experiment.plan import Plan
from spdstream.experiment.reading import PhaseReader
from spdstream.experiment.views import Phase
from spdstream.ledger import joining, sealing
from spdstream.ledger.clock import read_clock
from spdstream.ledger.engine import Engine, Keys
from spdstream.ledger.explaining import Explainer
from spdstream.ledger.export import Export
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.policies import PolicyArchive
from spdstream.policy.snapshot import timestamp
from spdstream.service.filing import Filing
from spdstream.service.protocols import Stream, Values
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages

DAY, T0 = 86_400, 1_735_689_600  # 2025-01-01


def decision(unit, time, state="s", action="a", **more):
    return {"spdstream": "decision", "unit": unit, "time": time, "state": state, "action": action} | more


def outcome(unit, time, reward, **more):
    return {"spdstream": "outcome", "unit": unit, "time": time, "reward": reward} | more


class Ledger:
    def __init__(self, path, **fields):
        self.folder = LedgerFolder(path)
        self.engine, self.filing = Engine(self.folder), Filing(self.folder)
        self.stages = Stages(Fields(**fields), Limits(), ledger=True, quiet=True)
        self.offset = 0

    def file(self, records, source="t"):
        values = Values.of([r if isinstance(r, bytes) else json.dumps(r).encode() for r in records])
        mapped = self.stages.mapper.map(self.stages.decoder.decode(values))
        assert not mapped.problems, mapped.problems
        self.filing.add(mapped.facts, Stream(source, 0), self.offset + np.arange(len(records)))
        self.filing.flush()
        self.offset += len(records)

    def add(self, records, source="t"):
        self.file(records, source)
        while self.folder.incoming:
            sealing.seal(self.engine, hurried=True)
        return self

    def reading(self):
        return self.engine.reading(hurried=True)

    def clock(self, unread=()):
        with self.reading() as reader:
            return read_clock(reader, unread)

    def transitions(self, after=-math.inf, until=math.inf, **rules):
        with self.reading() as reader:
            rows = joining.transitions(reader, joining.Rules(**rules), after, until, Keys())
            return [self.stages.mapper.recall(batch) for batch in rows]

    def export(self, format="csv"):
        archive = PolicyArchive(self.folder.path / "policies.sqlite")
        with self.reading() as reader:
            return b"".join(Export(reader, Explainer(archive), -math.inf, math.inf).encoded(format, lambda share: None))

    def experiment(self, rollout, buckets=1, plan=None, **phase):
        with self.reading() as reader:
            known = Phase(rollout.phase, [], read_clock(reader).now, **phase)
            reading = PhaseReader(reader, plan or Plan(rollout), rollout, timestamp(), known)
            return reading.result(Keys.buckets(buckets), None)
