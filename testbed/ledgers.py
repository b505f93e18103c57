"""Records as a client writes them, and a ledger with no service around it."""

import json
import math
from contextlib import nullcontext
from itertools import product
from types import SimpleNamespace

import numpy as np

from spdstream import Limits
from spdstream.deciding.arms import arm_at, point_of
from spdstream.experiment.plan import Plan
from spdstream.experiment.reading import PhaseReader
from spdstream.experiment.views import Phase
from spdstream.ledger import joining, sealing
from spdstream.ledger.engine import Engine, Keys
from spdstream.ledger.explaining import Explainer
from spdstream.ledger.export import Export
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.policies import PolicyArchive
from spdstream.ledger.watermark import read_clock
from spdstream.policy.snapshot import Rollout, timestamp
from spdstream.service.analysis import Analysis, Timing
from spdstream.service.protocols import Stream, Values
from spdstream.service.training import Learned
from spdstream.service.write_buffer import WriteBuffer
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages

DAY, T0 = 86_400, 1_735_689_600  # 2025-01-01
VISITS = ("run", "--salt", "s", "--rollout", 0.4, "--gamma", 0.9)


def decision(unit, time, state="s", action="a", **more):
    return {"spdstream": "decision", "unit": unit, "time": time, "state": state, "action": action} | more


def outcome(unit, time, reward, **more):
    return {"spdstream": "outcome", "unit": unit, "time": time, "reward": reward} | more


def history(rng, rollout, units=60):
    """Units come when they like and leave in silence. Some money names its decision, and comes days later."""
    records = []
    for unit in range(units):
        arm = arm_at(point_of(rollout.salt, str(unit)), rollout)
        times = (T0 + 1 + 600 * np.sort(rng.choice(2000, rng.integers(1, 6), replace=False))).tolist()
        for step, time in enumerate(times):
            about = {"decision_id": f"d{step}", "arm": arm, "shares": [rollout.learned, rollout.explorers], "phase": 1}
            records.append(decision(unit, time, {"x": int(rng.integers(9))}, ["none", "coupon"][step % 2], **about))
            for line in range(rng.integers(3)):
                named = {"decision_id": f"d{step}"} if rng.random() < 0.4 else {}
                late = int(rng.choice([0, 7, 3 * DAY + 7]))
                paid = outcome(str(unit), time + late, int(rng.integers(-5, 30)), id=f"{step}.{line}", **named)
                records.append(paid | {"done": bool(rng.random() < 0.1)})
    return records


def week(unit="u"):
    """A decision a day, whose reward is the day's number."""
    days = [T0 + day * DAY + 60 for day in range(7)]
    return [r for k, t in enumerate(days) for r in (decision(unit, t, decision_id=k), outcome(unit, t + 60, k))]


def visits(units, days, harm=0.0, seed=0, state=lambda unit, rng: str(rng.choice(["low", "high"])), start=T0):
    """Of a service with the flags VISITS. Each unit comes daily, and the learned arm earns `harm` less a visit."""
    rng, rollout, records = np.random.default_rng(seed), Rollout(0.4, 0.1, "s"), []
    for day, unit in product(days, units):
        time, action = start + (day + 0.9 * rng.random()) * DAY, str(rng.choice(["nothing", "coupon"]))
        arm = arm_at(point_of("s", str(unit)), rollout)
        about = {"decision_id": f"{unit}@{day}", "arm": arm, "shares": [0.4, 0.1], "phase": 1, "policy_version": 1}
        reward = round(rng.normal(10, 3) + (action == "coupon") - harm * (arm == "learned"), 2)
        records += [decision(unit, time, state(unit, rng), action, **about), outcome(unit, time + 60, reward, id=day)]
    return records


class Ledger:
    def __init__(self, path, spark=None, **fields):
        self.folder = LedgerFolder(path)
        self.engine, self.filing = Engine(self.folder, spark), WriteBuffer(self.folder)
        self.engine.pacer.paced = nullcontext
        self.stages = Stages(Fields(**fields), Limits(), ledger=True, quiet=True)
        self.offset = 0

    def file(self, records, source="t", refused=0):
        values = Values.of([r if isinstance(r, bytes) else json.dumps(r).encode() for r in records])
        mapped = self.stages.mapper.map(self.stages.decoder.decode(values))
        assert len(mapped.problems) == refused, mapped.problems
        self.filing.add(mapped.facts, Stream(source, 0), self.offset + np.arange(len(records)))
        self.filing.flush()
        self.offset += len(records)

    def add(self, records, source="t", refused=0):
        self.file(records, source, refused)
        while self.folder.incoming:
            sealing.seal(self.engine, hurried=True)
        return self

    def reading(self):
        return self.engine.reading(hurried=True)

    def clock(self, unread=()):
        with self.engine.studying() as reader:
            return read_clock(reader, unread)

    def transitions(self, after=-math.inf, until=math.inf, **rules):
        with self.engine.studying() as reader:
            rows = joining.transitions(reader, joining.Rules(**rules), after, until, Keys())
            return [self.stages.mapper.recall(batch) for batch in rows]

    def export(self, format="csv"):
        archive = PolicyArchive(self.folder.path / "policies.sqlite")
        with self.reading() as reader:
            return b"".join(Export(reader, Explainer(archive), -math.inf, math.inf).encoded(format, lambda share: None))

    def experiment(self, rollout, buckets=1, plan=None, **phase):
        with self.engine.studying() as reader:
            known = Phase(rollout.phase, [], read_clock(reader).now, **phase)
            reading = PhaseReader(reader, plan or Plan(rollout), rollout, timestamp(), known)
            return reading.result(Keys.buckets(buckets), None)

    def study(self, experimenting):
        """As the service does it, with no learner to teach."""
        training = SimpleNamespace(learned=Learned(), served=None, trials=SimpleNamespace(latest={"lift": None}))
        teacher, commands = SimpleNamespace(turn=lambda *_: None), SimpleNamespace(call=lambda command: command())
        Analysis(self.engine, Timing(), teacher, training, experimenting, commands).study(())
        return experimenting.result
