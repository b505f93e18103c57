"""Records as a client writes them, and a ledger with no service around it."""

import json
import math
from itertools import product
from types import SimpleNamespace

import numpy as np

from spdstream import SPD, Limits
from spdstream.deciding.arms import arm_at, point_of
from spdstream.experiment.enrolment import Enrolment
from spdstream.experiment.plan import Plan
from spdstream.experiment.reading import PhaseReader
from spdstream.experiment.views import Phase
from spdstream.ledger import steps
from spdstream.ledger.explaining import Explainer
from spdstream.ledger.export import Export
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.history import History
from spdstream.ledger.overview import overview
from spdstream.ledger.policies import PolicyArchive
from spdstream.ledger.reader import Keys
from spdstream.ledger.steps import Reckoning
from spdstream.ledger.watermark import read_watermark
from spdstream.policy.snapshot import Rollout, timestamp
from spdstream.runtime.clock import Clock
from spdstream.service.analysis import Analysis, Timing
from spdstream.service.erasing import Eraser
from spdstream.service.experimenting import Experimenting
from spdstream.service.liaison import Liaison
from spdstream.service.protocols import TopicPartition, Values
from spdstream.service.replay import Replay
from spdstream.service.tidying import Retention, Tidier
from spdstream.service.training import Training
from spdstream.service.worker import LedgerWorker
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
    def __init__(self, path, spark=None, timezone="UTC", **fields):
        self.folder = LedgerFolder(path)
        self.history, self.buffer = History(self.folder, timezone, spark), WriteBuffer(self.folder)
        self.stages = Stages(Fields(timezone=timezone, **fields), Limits(), ledger=True, quiet=True)
        self.enrolment, self.analysis = Enrolment(self.history), Analysis(Timing(), Clock())
        self.offset = 0

    def close(self):
        self.history.engine.close()
        self.folder.close()

    def file(self, records, source="t", refused=0):
        values = Values.of([r if isinstance(r, bytes) else json.dumps(r).encode() for r in records])
        mapped = self.stages.mapper.map(self.stages.decoder.decode(values))
        assert len(mapped.problems) == refused, mapped.problems
        self.buffer.add(mapped.facts, TopicPartition(source, 0), self.offset + np.arange(len(records)))
        self.buffer.flush()
        self.offset += len(records)

    def add(self, records, source="t", refused=0):
        self.file(records, source, refused)
        return self.flush()

    def flush(self):
        self.history.prepare()
        while self.folder.incoming:
            self.history.flush()
            self.history.prepare()
        return self

    def reading(self):
        self.history.prepare()
        return self.history.reading()

    def watermark(self, unread=()):
        with self.reading() as reader:
            return read_watermark(reader, Clock().now(), unread)

    def transitions(self, after=-math.inf, until=math.inf, **reckoning):
        with self.reading() as reader:
            rows = steps.transitions(reader, Reckoning(**reckoning), after, until)
            return [self.stages.mapper.decode_steps(batch)[0] for batch in rows]

    def export(self, format="csv", **reckoning):
        explainer = Explainer(PolicyArchive(self.folder.path / "policies.sqlite"))
        with self.reading() as reader:
            export = Export(reader, explainer, Reckoning(**reckoning), -math.inf, math.inf)
            return b"".join(export.encoded(format, lambda share: None))

    def experiment(self, rollout, buckets=1, plan=None, **phase):
        now = self.watermark().now
        with self.reading() as reader:
            known = Phase(rollout.phase, [], now, metrics=overview(reader).metrics, **phase)
            reading = PhaseReader(reader, self.enrolment, plan or Plan(rollout), rollout, timestamp(), known)
            return reading.result(Keys.buckets(buckets))

    def study(self, experimenting):
        """As the service does it, with no learner to teach."""
        steering = experimenting.steering
        with self.reading() as reader:
            found = self.analysis.study(reader, self.folder.manifest)
            phase = self.analysis.phase(found, steering.rollout.phase, reader)
            reading = PhaseReader(reader, self.enrolment, steering.plan, steering.rollout, steering.began_at, phase)
            experimenting.take(reading.result(found.overview.buckets), None)
        return experimenting.result


class MovedClock(Clock):
    """It stands still until somebody moves it."""

    def __init__(self):
        self._began, self.moved = super().now(), 0.0

    def now(self):
        return self._began + self.moved

    def elapsed(self):
        return self.moved


class Worked(Ledger):
    """A ledger with its worker and a table's learner, which take turns on the caller's thread."""

    def __init__(self, path, timing=None, plan=None, keep=math.inf, most_bytes=math.inf, grace=0.0, **fields):
        timing = timing or Timing(gamma=0.9, outcome_wait=0)
        super().__init__(path, timezone=timing.timezone, **fields)
        self.clock, history, archive = MovedClock(), self.history, PolicyArchive(path / "policies.sqlite")
        self.training = Training(lambda look_ahead: SPD(gamma=timing.gamma))
        self.experimenting = Experimenting(plan or Plan(Rollout(0.4, 0.1, "s")))
        self.traces = SimpleNamespace(withhold=lambda names: None, scrub=lambda keys: True)
        self.liaison = Liaison(self.training, self.experimenting, self.traces)
        self.liaison.hear_of(frozenset(), all_filed=True)
        self.eraser = Eraser(history, list, self.clock)
        replay = Replay(history, self.stages.mapper.decode_steps, self.clock)
        tidier = Tidier(history, archive, retention := Retention(keep, most_bytes, grace), self.clock)
        self._retention = retention
        self.worker = LedgerWorker(
            history, archive, Analysis(timing, self.clock), replay, self.eraser, tidier, self.clock
        )
        self.worker.standing = self.liaison.standing()

    def keep_from(self, time):
        """As a restart with a shorter --ledger-keep would."""
        vars(self._retention)["seconds"] = self.worker.findings.watermark.now - time
        self.settle(after=60)

    def turn(self):
        """One of the worker's, and one of the learner's. Returns whether either had anything to do."""
        worked = self.worker.turn() or not self.worker.reports.empty()
        while not self.worker.reports.empty():
            self.liaison.take(self.worker.reports.get())
        self.training.poll()
        self.worker.standing = self.liaison.standing()
        return worked

    def settle(self, records=(), after=0.0):
        """Files the records, moves the clock, and takes turns until there is nothing to do."""
        if records:
            self.file(records)
        self.clock.moved += after
        for _ in range(1000):
            if not self.turn():
                return self.worker.findings
        raise AssertionError("the worker never rests")
