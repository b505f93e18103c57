"""The service's own gate, with scripted verdicts and doubts around it."""

import logging
from types import SimpleNamespace

import numpy as np

from spdstream import SPD, Budget, Limits
from spdstream.data.batch import to_batch
from spdstream.deciding.decider import Decider
from spdstream.experiment.cohort import CONTROL
from spdstream.experiment.plan import Plan
from spdstream.experiment.results import Result
from spdstream.policy.snapshot import Rollout
from spdstream.service.checking import Checker
from spdstream.service.experimenting import Experimenting
from spdstream.service.protocols import Values
from spdstream.service.solving import Solver
from spdstream.service.training import Training
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages
from testbed.experiments import Trial
from testbed.harness import wait_for

ROWS = to_batch([("s", "ab"[k % 2], "s", k % 2 + k % 7 / 10) for k in range(2000)], Limits())


class Gate:
    """In `ROWS`, the action b is plainly better, and the log takes both alike."""

    def __init__(self, has_arms=False, unsafe=None, stages=None, **settings):
        logging.getLogger("spdstream.service.solving").setLevel(logging.CRITICAL)
        self.training, self.experimenting = Training(lambda look_ahead: SPD(0.5, **settings)), Experimenting(Plan())
        scripted = SimpleNamespace(unsafe=unsafe, busy=False, warnings=[], poll=lambda: None)
        self.checker = Checker(stages.inspector) if stages else scripted
        pipeline = SimpleNamespace(stages=stages or Stages(Fields(), Limits()), training=self.training)
        self.solver, self.training.has_arms = Solver(pipeline, self.experimenting, self.checker, 5, True), has_arms

    def served(self, verdict="waiting", rows=ROWS):
        self.experimenting.take(Result(phase=1, verdict=verdict), None)
        for _ in range(2):
            self.training.learn(rows)
            policy = self.solver.solve()
        return policy


def verdict_after(seed, effect=0.0, lost=False):
    """With `lost`, the records of the control's best customers are missing, which looks like a gain."""
    trial = Trial(seed, 4000, 14, Rollout(0.3, 0), settle=0.0)
    size = trial.rng.gamma(4, 2.5, 4000)
    trial.kept = ~(lost & (trial.arms == CONTROL) & (size > 11))
    for _ in range(14):
        trial.earn(trial.rng.exponential(size) + effect * trial.learned)
    return trial.look().verdict


def opens_on_arms(seed, **case):
    return Gate(has_arms=True).served(verdict_after(seed, **case)).snapshot.gate == "proven"


def ended_experiment_proves_a_later_policy(seed):
    gate, verdict = Gate(has_arms=True), verdict_after(seed, effect=2.0)
    proven = gate.served(verdict)
    gate.experimenting.set_share(1)
    return gate.served(verdict).transitions > proven.transitions


def opens_on_a_forecast(seed, confounded):
    """The rich spend more. The old rule mails them and the mail does nothing, or else it is random and does earn."""
    rng, stages = np.random.default_rng(seed), Stages(Fields(), Limits(), quiet=True)
    gate, row = Gate(stages=stages), '{"state":"s","next_state":"s","rich":%d,"action":%d,"reward":%.2f}'
    for _ in range(4):
        rich = rng.integers(2, size=1500)
        mail = np.where(rng.random(1500) < 0.6 * confounded, rich, rng.integers(2, size=1500))
        reward = rng.normal(size=1500) + 2 * rich + mail * (not confounded)
        parsed = stages.decoder.decode(
            Values.of([(row % one).encode() for one in zip(rich, mail, reward, strict=True)])
        )
        gate.training.learn(stages.transitions(parsed).batch)
        wait_for(lambda: gate.checker.poll() or not gate.checker.busy)
        if gate.solver.solve().snapshot.gate == "proven":
            return True
    return False


def spending_behind_a_closed_gate(seed):
    """The learned arm's share of coupons, under a budget of 10%."""
    rng, gate = np.random.default_rng(seed), Gate(has_arms=True, budgets=[Budget("coupons", {"coupon": 1.0}, 0.1)])
    state, coupon = np.arange(4000) % 2, rng.integers(2, size=4000)
    log = {"state": state, "action": np.array(["none", "coupon"])[coupon], "next_state": 1 - state}
    policy = gate.served(rows=to_batch(log | {"reward": coupon * (1 + state) + rng.normal(size=4000)}, Limits()))
    assert policy.snapshot.gate == "logged"
    decider = Decider(policy.amended(rollout=Rollout(1.0, 0.0)))
    answers = (
        decider.decide(unit % 2, unit, "none", ["none", "coupon"], 0, None, f"{seed}")[0] for unit in range(4000)
    )
    return np.mean([answer.action == "coupon" for answer in answers])
